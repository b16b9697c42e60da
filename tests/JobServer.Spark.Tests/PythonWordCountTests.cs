using JobServer.Spark.Tests.Support;
using JobServer.Testing;

namespace JobServer.Spark.Tests;

/// <summary>The word count that comes with Beam's Python SDK, unchanged, by each route that uses a jar.</summary>
public sealed class PythonWordCountTests : IDisposable
{
    private static readonly string Python = Environment.GetEnvironmentVariable("PYTHON") ?? "python3";

    private static readonly Lazy<bool> HasSdk = new(() =>
    {
        using var probe = new ChildProcess("env", [Python, "-c", "import apache_beam"]);
        probe.Process.WaitForExit();
        return probe.Process.ExitCode == 0;
    });

    // A job jar outlives its client, so it cannot use the client's LOOPBACK harness.
    private static readonly string[] OwnHarness =
        ["--environment_type=beam:env:harness_subprocess_python:v1", $"--environment_config={Python} -m apache_beam.runners.worker.sdk_worker_main", "--sdk_location=container"];

    private readonly TempFolder folder = new();

    public void Dispose() => folder.Dispose();

    [SkippableFact]
    public async Task SparkRunner_starts_the_server_from_its_jar()
    {
        await CountAsync("--runner=SparkRunner", $"--spark_job_server_jar={await ServerJarAsync()}", "--spark_master_url=local[2]");
        AssertCounts();
        await Eventually.TrueAsync(() => TestSpark.ProcessesUnder(folder).Count == 0);
    }

    [SkippableFact]
    public async Task A_job_jar_runs_after_its_server_has_gone()
    {
        await CountAsync(["--runner=SparkRunner", $"--spark_job_server_jar={await ServerJarAsync()}", $"--output_executable_path={folder["job.jar"]}", .. OwnHarness]);
        await Eventually.TrueAsync(() => TestSpark.ProcessesUnder(folder).Count == 0);
        Assert.Empty(Directory.GetFiles(folder.Path, "counts*"));

        await new ChildProcess(TestSpark.Submit, ["--master", TestSpark.Master, "--class", "org.apache.beam.runners.spark.SparkPipelineRunner", folder["job.jar"]]).SucceedsAsync();
        AssertCounts();
    }

    [SkippableFact]
    public async Task The_SDK_makes_an_uber_jar_and_submits_it_over_REST()
    {
        var jar = await ServerJarAsync();
        await using var master = new RestMaster();
        await CountAsync(["--runner=SparkRunner", $"--spark_job_server_jar={jar}", "--spark_submit_uber_jar", $"--spark_rest_url={await master.StartAsync()}", .. OwnHarness]);
        Assert.Contains("is DONE", master.Driver!.Output);
        AssertCounts();
    }

    private async Task<string> ServerJarAsync()
    {
        _ = TestSpark.Folder;
        Skip.IfNot(HasSdk.Value, $"{Python} cannot import apache_beam. Set PYTHON to one that can.");
        await new ChildProcess(ServerProcess.Executable, ["write-jar", folder["beam-job-server.jar"]]).SucceedsAsync();
        return folder["beam-job-server.jar"];
    }

    private async Task CountAsync(params string[] options)
    {
        await File.WriteAllTextAsync(folder["input.txt"], "to be or\nnot to be\n");
        var variables = new Dictionary<string, string?>
        {
            ["TMPDIR"] = Directory.CreateDirectory(folder["tmp"]).FullName,
            ["BEAM_JOB_SERVER_DATA_DIR"] = folder["data"],
            ["BEAM_JOB_SERVER_UI_PORT"] = "-1",
        };
        await new ChildProcess(Python, ["-m", "apache_beam.examples.wordcount", $"--input={folder["input.txt"]}", $"--output={folder["counts"]}", .. options], variables, folder.Path).SucceedsAsync();
    }

    private void AssertCounts() =>
        Assert.Equal(["be: 2", "not: 1", "or: 1", "to: 2"], Directory.GetFiles(folder.Path, "counts-*").SelectMany(File.ReadLines).Order());
}
