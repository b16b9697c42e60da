using System.IO.Compression;
using System.Text;
using JobServer.Spark.Jars;
using JobServer.Spark.Tests.Support;
using JobServer.Testing;
using JobServer.Testing.Sdk;

namespace JobServer.Spark.Tests;

/// <summary>Job jars, run after the server that wrote them has gone.</summary>
public sealed class JobJarTests : IDisposable
{
    private const string MainClass = "org.apache.beam.runners.spark.SparkPipelineRunner";

    private readonly TempFolder _folder = new();
    private readonly ScriptedPipeline _pipeline = new(Environments.Process());

    private string Jar => _folder["job jars/job.jar"];

    public void Dispose() => _folder.Dispose();

    [SkippableFact]
    public async Task A_job_jar_runs_with_its_artifacts_and_the_master_of_spark_submit()
    {
        _pipeline.Options["spark_master"] = "yarn";
        _pipeline.Artifacts["a.txt"] = Encoding.UTF8.GetBytes("packed");
        var output = _pipeline.Create("a.txt")
            .Reshuffle()
            .ParDo("Read", Library.ReadArtifact())
            .ParDo("Count", Library.Count<string>("files"))
            .Collect();
        await WriteJobJarAsync();
        Assert.Empty(output.Values);

        var log = await Submit("--class", MainClass, Jar).SucceedsAsync();
        Assert.Equal(["packed"], output.Values);
        Assert.Contains("files = 1", log);
        Assert.Contains("is DONE", log);
        Assert.Empty(TestSpark.ProcessesUnder(_folder));
        Assert.Empty(Directory.GetFileSystemEntries(_folder["tmp"], "beam-*"));
    }

    [SkippableFact]
    public async Task A_job_jar_that_fails_or_cannot_run_here_says_why_and_sets_the_exit_status()
    {
        _pipeline.Create(1L).ParDo("Explode", Library.Fail<long>("out of cheese"));
        await WriteJobJarAsync();
        Assert.Contains("out of cheese", await Submit(Jar).FailsAsync());
        Assert.Contains("no job named 'other'", await Submit(Jar, "--base-job-name=other").FailsAsync());

        ReplaceProgramProperties("format=1\nplatform=linux-s390x\nmain=beam-job-server\nfiles=beam-job-server\n");
        var log = await Submit(Jar).FailsAsync();
        Assert.Contains($"built for linux-s390x, but this host's system and processor are {ProgramFiles.Platform}", log);
    }

    [SkippableFact]
    public async Task A_JVM_program_runs_a_job_jar_on_its_own_context_and_keeps_the_context()
    {
        var sums = _pipeline.Range(10).ParDo("Key", Library.KeyByRemainder(2)).SumPerKey().Collect(onCommit: true);
        await WriteJobJarAsync();
        await File.WriteAllTextAsync(_folder["Host.java"], """
            import org.apache.spark.api.java.JavaSparkContext;

            public class Host {
              public static void main(String[] args) throws Exception {
                JavaSparkContext spark = new JavaSparkContext(new org.apache.spark.SparkConf());
                org.apache.beam.runners.spark.SparkPipelineRunner.run(spark);
                System.out.println("afterwards " + spark.parallelize(java.util.Arrays.asList("the context works"), 1).collect());
                spark.stop();
              }
            }
            """);
        await new TestProcess("javac", ["-proc:none", "-cp", $"{Jar}:{Tools.Spark}/jars/*", _folder["Host.java"]]).SucceedsAsync();
        using (var jar = ZipFile.Open(Jar, ZipArchiveMode.Update))
        {
            jar.CreateEntryFromFile(_folder["Host.class"], "Host.class");
        }

        Assert.Contains("afterwards [the context works]", await Submit("--class", "Host", Jar).SucceedsAsync());
        Assert.Equal([(0, 20), (1, 25)], sums.Sorted);
        await Eventually.TrueAsync(() => TestSpark.ProcessesUnder(_folder).Count == 0);
    }

    [SkippableFact]
    public async Task The_server_that_java_starts_ends_when_java_is_killed()
    {
        TestSpark.NeedBridge();
        await new TestProcess(ServerProcess.Executable, ["write-jar", _folder["server.jar"]]).SucceedsAsync();
        using var java = new TestProcess("java", [
            "-jar", $"-Djava.io.tmpdir={_folder["tmp"]}", _folder["server.jar"],
            "--job-port", "0", "--artifact-port", "0", "--expansion-port", "0", "--ui-port", "-1", "--data-dir", _folder["data"]]);
        await java.WaitForAsync("Job API (listening)");

        // The JVM, and the server that it started.
        Assert.Equal(2, TestSpark.ProcessesUnder(_folder).Count);

        java.Signal("KILL");
        await Eventually.TrueAsync(() => TestSpark.ProcessesUnder(_folder).Count == 0);
        Assert.Empty(Directory.GetFileSystemEntries(_folder["tmp"]));
    }

    /// <summary>Has a server write the jar. The server has no Spark, since it needs none for this.</summary>
    private async Task WriteJobJarAsync()
    {
        TestSpark.NeedBridge();
        _pipeline.Options["output_executable_path"] = Jar;
        await using var server = await ServerProcess.StartAsync($"--spark-home={_folder["no Spark here"]}");
        await server.Client.RunAsync(_pipeline);
    }

    private void ReplaceProgramProperties(string text)
    {
        using var jar = ZipFile.Open(Jar, ZipArchiveMode.Update);
        jar.GetEntry("beam-job-server/program.properties")!.Delete();
        ServerJar.AddText(jar, "beam-job-server/program.properties", text);
    }

    private TestProcess Submit(params string[] arguments) => TestSpark.Submit(_folder["tmp"], arguments);
}
