using JobServer.Spark.Tests.Support;
using JobServer.Testing;

namespace JobServer.Spark.Tests;

/// <summary>The word count that comes with Beam's Python SDK, unchanged, by each route that uses a jar.</summary>
public sealed class PythonWordCountTests : IDisposable
{
    private const string MainClass = "org.apache.beam.runners.spark.SparkPipelineRunner";

    private readonly TempFolder _folder = new();

    // A job jar outlives its client, so it cannot use the client's LOOPBACK harness.
    private static string[] OwnHarness =>
    [
        "--environment_type=beam:env:harness_subprocess_python:v1",
        $"--environment_config={Tools.Python} -m apache_beam.runners.worker.sdk_worker_main",
        "--sdk_location=container",
    ];

    public void Dispose() => _folder.Dispose();

    [SkippableFact]
    public async Task SparkRunner_starts_the_server_from_its_jar()
    {
        await CountAsync("--spark_master_url=local[2]");
        AssertCounts();
        await Eventually.TrueAsync(() => TestSpark.ProcessesUnder(_folder).Count == 0);
    }

    [SkippableFact]
    public async Task A_job_jar_runs_after_its_server_has_gone()
    {
        await CountAsync([$"--output_executable_path={_folder["job.jar"]}", .. OwnHarness]);
        await Eventually.TrueAsync(() => TestSpark.ProcessesUnder(_folder).Count == 0);
        Assert.Empty(Directory.GetFiles(_folder.Path, "counts*"));

        await TestSpark.Submit(_folder["tmp"], "--class", MainClass, _folder["job.jar"]).SucceedsAsync();
        AssertCounts();
    }

    /// <summary>On Spark 4, because the REST server of Spark 3.5 starts a driver without the options that Java 17 needs.</summary>
    [SkippableFact]
    public async Task The_SDK_makes_an_uber_jar_and_submits_it_over_REST()
    {
        using var standalone = await StandaloneCluster.StartAsync(Tools.Spark4);
        await CountAsync(["--spark_submit_uber_jar", $"--spark_rest_url={standalone.RestUrl}", .. OwnHarness]);
        Assert.Contains("is DONE", standalone.DriverOutput);
        AssertCounts();
    }

    /// <summary>Runs the word count with SparkRunner and a freshly written server jar.</summary>
    private async Task CountAsync(params string[] options)
    {
        var variables = TestSpark.Variables(Tools.Spark);
        variables["TMPDIR"] = Directory.CreateDirectory(_folder["tmp"]).FullName;
        variables["BEAM_JOB_SERVER_DATA_DIR"] = _folder["data"];
        variables["BEAM_JOB_SERVER_UI_PORT"] = "-1";

        var serverJar = _folder["beam-job-server.jar"];
        await new TestProcess(ServerProcess.Executable, ["write-jar", serverJar]).SucceedsAsync();
        await File.WriteAllTextAsync(_folder["input.txt"], "to be or\nnot to be\n");
        string[] arguments =
        [
            "-m", "apache_beam.examples.wordcount",
            $"--input={_folder["input.txt"]}",
            $"--output={_folder["counts"]}",
            "--runner=SparkRunner",
            $"--spark_job_server_jar={serverJar}",
            .. options,
        ];
        await new TestProcess(Tools.Python, arguments, variables, _folder.Path).SucceedsAsync();
    }

    private void AssertCounts()
    {
        var lines = Directory.GetFiles(_folder.Path, "counts-*").SelectMany(File.ReadLines);
        Assert.Equal(["be: 2", "not: 1", "or: 1", "to: 2"], lines.Order());
    }
}
