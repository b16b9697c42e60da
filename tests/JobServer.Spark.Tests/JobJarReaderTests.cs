using System.IO.Compression;
using System.Security.Cryptography;
using System.Text;
using Google.Protobuf;
using JobServer.Model;
using JobServer.Protocol.Pipelines;
using JobServer.Spark.Jars;
using JobServer.Spark.Tests.Support;
using JobServer.Testing;
using JobServer.Testing.Sdk;

namespace JobServer.Spark.Tests;

public sealed class JobJarReaderTests : IDisposable
{
    private const string PipelineEntry = "BEAM-PIPELINE/my_job/pipeline.json";
    private static readonly byte[] Content = Encoding.UTF8.GetBytes("the artifact");
    private static readonly string Sha256 = Convert.ToHexStringLower(SHA256.HashData(Content));

    private readonly TempFolder folder = new();
    private readonly Pipeline pipeline;

    public JobJarReaderTests()
    {
        var inner = Environments.Process("boot");
        inner.Dependencies.Add(new ArtifactInformation
        {
            TypeUrn = JobJar.FileType,
            TypePayload = new ArtifactFilePayload { Path = $"{Sha256}/a.txt", Sha256 = Sha256 }.ToByteString(),
            RoleUrn = "a role",
        });
        var script = new ScriptedPipeline(Environments.AnyOf(inner));
        script.Range(3);
        pipeline = script.ToProto();

        File.WriteAllBytes(folder["artifact"], Content);
        using var jar = ZipFile.Open(Jar, ZipArchiveMode.Create);
        JobJar.AddJob(jar, "my/job", pipeline, Sent.Options(("a", "ü\n")), new Dictionary<string, string> { [Sha256] = folder["artifact"] });
    }

    private string Jar => folder["job.jar"];

    public void Dispose() => folder.Dispose();

    [Fact]
    public void What_was_written_is_read()
    {
        var job = Read();
        Assert.Equal(("my_job", pipeline, Sent.Options(("a", "ü\n"))), (job.Name, job.Pipeline, job.Options));
        Assert.Equal(Content, File.ReadAllBytes(job.Artifacts[Sha256]));
    }

    [Fact]
    public void A_job_of_format_1_is_read()
    {
        File.Delete(Jar);
        ZipFile.CreateFromDirectory(Repository.Released("job-jar-1"), Jar);

        var job = Read();

        Assert.Equal(("my_job", Sent.Options(("a", "ü\n"))), (job.Name, job.Options));
        Assert.Equal(["Impulse", "Range"], job.Pipeline.Components.Transforms.Values.Select(transform => transform.UniqueName).Order());
        Assert.Equal(Content, File.ReadAllBytes(job.Artifacts[Sha256]));
    }

    [Theory]
    [InlineData(JobJar.Manifest, """{"defaultJobName": "my_job", "formatVersion": 2}""", "its format is version 2, and this beam-job-server reads version 1")]
    [InlineData(JobJar.Manifest, """{"defaultJobName": "other"}""", "no job named 'other'. Its jobs are: my_job.")]
    [InlineData(JobJar.Manifest, "[]", "pipeline-manifest.json is malformed")]
    [InlineData(PipelineEntry, """{"components": 1}""", "pipeline.json is malformed")]
    [InlineData(PipelineEntry, """{"components": {"environments": {"e": {"dependencies": [{"typeUrn": "beam:artifact:type:file:v1", "typePayload": "CgIveA=="}]}}}}""", "the artifact /x is not inside it")]
    public void A_jar_that_cannot_run_is_refused_with_the_reason(string entry, string text, string expected)
    {
        Replace(entry, Encoding.UTF8.GetBytes(text));
        Assert.Contains(expected, Assert.Throws<FailureException>(Read).Message);
    }

    [Theory]
    [InlineData("pipeline.json", "--max-pipeline-size")]
    [InlineData("a.txt", "--max-artifact-size")]
    public void An_entry_that_unpacks_without_end_is_refused(string name, string flag)
    {
        Replace(Entries().Keys.Single(entry => entry.EndsWith(name, StringComparison.Ordinal)), new byte[8 << 20]);
        Assert.Contains(flag, Assert.Throws<FailureException>(Read).Message);
    }

    [Fact]
    public void A_damaged_jar_is_read_rightly_or_refused()
    {
        var (random, whole, refused) = (new Random(1), File.ReadAllBytes(Jar), 0);
        for (var round = 0; round < 1500; round++)
        {
            File.WriteAllBytes(Jar, Mutate(whole, random));
            if (ReadOrNull() is { } job)
            {
                Assert.Equal(pipeline, job.Pipeline);
            }
            else
            {
                refused++;
            }
        }

        Assert.InRange(refused, 750, 1500);
    }

    [Fact]
    public void Damaged_contents_of_a_sound_jar_never_crash_the_reader()
    {
        var (random, whole, entries, refused) = (new Random(2), File.ReadAllBytes(Jar), Entries().ToList(), 0);
        for (var round = 0; round < 1500; round++)
        {
            File.WriteAllBytes(Jar, whole);
            var (name, content) = entries[random.Next(entries.Count)];
            Replace(name, Mutate(content, random));
            refused += ReadOrNull() is null ? 1 : 0;
        }

        Assert.InRange(refused, 250, 1450);
    }

    private static byte[] Mutate(byte[] whole, Random random)
    {
        string[] tokens = ["null", "[", "{", "\"", "\\u", "\\ud800", "1e999", "-1", "true", "[[[[[[[[", "{\"a\":", ",", "\u00ff\u00ff\u00ff"];
        var bytes = whole.ToList();
        for (var edits = random.Next(1, 4); edits > 0 && bytes.Count > 0; edits--)
        {
            var at = random.Next(bytes.Count);
            switch (random.Next(5))
            {
                case 0:
                    bytes.RemoveRange(at, Math.Min(random.Next(1, 40), bytes.Count - at));
                    break;
                case 1:
                    bytes.InsertRange(at, Encoding.Latin1.GetBytes(tokens[random.Next(tokens.Length)]));
                    break;
                default:
                    bytes[at] = (byte)(random.Next(3) == 0 ? 0xff : random.Next(128));
                    break;
            }
        }

        return [.. bytes];
    }

    private PackedJob Read() => new JobJarReader(folder["unpacked"], 1 << 20, 1 << 20).Read(Jar);

    private PackedJob? ReadOrNull()
    {
        var before = GC.GetAllocatedBytesForCurrentThread();
        try
        {
            return Read();
        }
        catch (FailureException error)
        {
            Assert.StartsWith($"The job jar {Jar} cannot be read: ", error.Message);
            return null;
        }
        finally
        {
            Assert.InRange(GC.GetAllocatedBytesForCurrentThread() - before, 0, 32 << 20);
        }
    }

    private Dictionary<string, byte[]> Entries()
    {
        using var jar = ZipFile.OpenRead(Jar);
        return jar.Entries.ToDictionary(entry => entry.FullName, entry => ByteString.FromStream(entry.Open()).ToByteArray());
    }

    // As an SDK does: the new entry comes after the old one.
    private void Replace(string name, byte[] content)
    {
        using var jar = ZipFile.Open(Jar, ZipArchiveMode.Update);
        ServerJar.Add(jar, name, new MemoryStream(content), CompressionLevel.Fastest);
    }
}
