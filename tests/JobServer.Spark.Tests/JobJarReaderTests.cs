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

/// <summary>Each test starts with a sound jar of one job, which has one artifact inside an any-of environment.</summary>
public sealed class JobJarReaderTests : IDisposable
{
    private const string PipelineEntry = "BEAM-PIPELINE/my_job/pipeline.json";

    // Its one artifact is the file /x, in base64 of protobuf.
    private const string PipelineWithLocalArtifact = """
        {"components": {"environments": {"e": {"dependencies": [{"typeUrn": "beam:artifact:type:file:v1", "typePayload": "CgIveA=="}]}}}}
        """;

    private static readonly byte[] Content = Encoding.UTF8.GetBytes("the artifact");
    private static readonly string Sha256 = Convert.ToHexStringLower(SHA256.HashData(Content));

    private readonly TempFolder _folder = new();
    private readonly Pipeline _pipeline;

    public JobJarReaderTests()
    {
        var inner = Environments.Process("boot");
        inner.Dependencies.Add(new ArtifactInformation
        {
            TypeUrn = JobJar.FileType,
            TypePayload = new ArtifactFilePayload { Path = $"{Sha256}/a.txt", Sha256 = Sha256 }.ToByteString(),
            RoleUrn = "a role",
        });
        var scripted = new ScriptedPipeline(Environments.AnyOf(inner));
        scripted.Range(3);
        _pipeline = scripted.ToProto();

        File.WriteAllBytes(_folder["artifact"], Content);
        using var jar = ZipFile.Open(Jar, ZipArchiveMode.Create);
        var artifacts = new Dictionary<string, string> { [Sha256] = _folder["artifact"] };
        JobJar.AddJob(jar, "my/job", _pipeline, SentOptions.Of(("a", "ü\n")), artifacts);
    }

    private string Jar => _folder["job.jar"];

    public void Dispose() => _folder.Dispose();

    [Fact]
    public void What_was_written_is_read()
    {
        var job = Read();

        Assert.Equal("my_job", job.Name);
        Assert.Equal(_pipeline, job.Pipeline);
        Assert.Equal(SentOptions.Of(("a", "ü\n")), job.Options);
        Assert.Equal(Content, File.ReadAllBytes(job.Artifacts[Sha256]));
    }

    [Fact]
    public void A_job_of_format_1_is_read()
    {
        File.Delete(Jar);
        ZipFile.CreateFromDirectory(Repository.Released("job-jar-1"), Jar);

        var job = Read();

        Assert.Equal("my_job", job.Name);
        Assert.Equal(SentOptions.Of(("a", "ü\n")), job.Options);
        Assert.Equal(["Impulse", "Range"], job.Pipeline.Components.Transforms.Values.Select(transform => transform.UniqueName).Order());
        Assert.Equal(Content, File.ReadAllBytes(job.Artifacts[Sha256]));
    }

    [Theory]
    [InlineData(
        JobJar.Manifest,
        """{"defaultJobName": "my_job", "formatVersion": 2}""",
        "its format is version 2, and this beam-job-server reads version 1")]
    [InlineData(JobJar.Manifest, """{"defaultJobName": "other"}""", "no job named 'other'. Its jobs are: my_job.")]
    [InlineData(JobJar.Manifest, "[]", "pipeline-manifest.json is malformed")]
    [InlineData(PipelineEntry, """{"components": 1}""", "pipeline.json is malformed")]
    [InlineData(PipelineEntry, PipelineWithLocalArtifact, "the artifact /x is not inside it")]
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
        var entry = Entries().Keys.Single(each => each.EndsWith(name, StringComparison.Ordinal));
        Replace(entry, new byte[8 << 20]);
        Assert.Contains(flag, Assert.Throws<FailureException>(Read).Message);
    }

    [Fact]
    public void A_damaged_jar_is_read_rightly_or_refused()
    {
        var random = new Random(1);
        var whole = File.ReadAllBytes(Jar);
        var refused = 0;
        for (var round = 0; round < 1500; round++)
        {
            File.WriteAllBytes(Jar, Mutate(whole, random));
            if (ReadOrNull() is { } job)
            {
                Assert.Equal(_pipeline, job.Pipeline);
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
        var random = new Random(2);
        var whole = File.ReadAllBytes(Jar);
        var entries = Entries().ToList();
        var refused = 0;
        for (var round = 0; round < 1500; round++)
        {
            File.WriteAllBytes(Jar, whole);
            var (name, content) = entries[random.Next(entries.Count)];
            Replace(name, Mutate(content, random));
            if (ReadOrNull() is null)
            {
                refused++;
            }
        }

        Assert.InRange(refused, 250, 1450);
    }

    /// <summary>Makes up to three edits. Each removes some bytes, inserts a piece of JSON, or changes one byte.</summary>
    private static byte[] Mutate(byte[] whole, Random random)
    {
        string[] tokens =
            ["null", "[", "{", "\"", "\\u", "\\ud800", "1e999", "-1", "true", "[[[[[[[[", "{\"a\":", ",", "\u00ff\u00ff\u00ff"];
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

    private PackedJob Read() => new JobJarReader(_folder["unpacked"], maxPipelineBytes: 1 << 20, maxArtifactBytes: 1 << 20).Read(Jar);

    /// <summary>Returns null if the jar is refused. Either way, no size that the jar states may make the reader allocate much.</summary>
    private PackedJob? ReadOrNull()
    {
        var before = GC.GetAllocatedBytesForCurrentThread();
        try
        {
            return Read();
        }
        catch (FailureException e)
        {
            Assert.StartsWith($"The job jar {Jar} cannot be read: ", e.Message);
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

    /// <summary>Adds a second entry of the same name after the first, as an SDK does.</summary>
    private void Replace(string name, byte[] content)
    {
        using var jar = ZipFile.Open(Jar, ZipArchiveMode.Update);
        ServerJar.Add(jar, name, new MemoryStream(content), CompressionLevel.Fastest);
    }
}
