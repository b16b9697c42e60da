using JobServer.Configuration;
using JobServer.Spark.Engine;
using static JobServer.Tests.Server.TestServer;

namespace JobServer.Tests.Server;

/// <summary>How the server reads its flags, from the command line and from the environment.</summary>
public class FlagTests
{
    private static readonly Flag<int>[] Ports = [Flags.JobPort, Flags.ArtifactPort, Flags.ExpansionPort, Flags.UiPort];

    [Theory]
    [InlineData(
        "--job-host=h --job-port=1 --artifact-port=2 --expansion-port=-1 --artifacts-dir=/a "
            + "--clean-artifacts-per-job=false --history-size=3 --spark-master-url=spark://m:7077")]
    [InlineData(
        "--job-host h --job-port 1 --artifact-port 2 --expansion-port -1 --artifacts-dir /a "
            + "--clean-artifacts-per-job false --history-size 3 --spark-master-url spark://m:7077")]
    [InlineData(
        "--job_host h --jobPort=9 --jobPort=1 --artifact_port=2 --expansion-port off "
            + "--artifacts-dir=file:///a --clean-artifacts-per-job No --history-size 3.0 "
            + "--spark_master_url=spark://m:7077")]
    public void Every_flag_of_the_Java_server_is_taken_in_each_spelling(string line)
    {
        var settings = Settings(line.Split(' '));

        Assert.Equal("h", settings.Get(Flags.JobHost));
        Assert.Equal(1, settings.Get(Flags.JobPort));
        Assert.Equal(2, settings.Get(Flags.ArtifactPort));
        Assert.Equal(-1, settings.Get(Flags.ExpansionPort));
        Assert.Equal("/a", settings.Get(Flags.ArtifactsDir));
        Assert.False(settings.Get(Flags.CleanArtifactsPerJob));
        Assert.Equal(3, settings.Get(Flags.HistorySize));
        Assert.Equal("spark://m:7077", settings.Spark.Master);
    }

    [Fact]
    public void The_default_ports_are_the_Java_servers()
    {
        var settings = Settings([]);
        Assert.Equal([8099, 8098, 8097, 8096], Ports.Select(settings.Get));
        Assert.DoesNotContain(Flags.All, settings.IsSet);
    }

    [Theory]
    [InlineData("256m", 256L << 20)]
    [InlineData("256M", 256L << 20)]
    [InlineData("256MB", 256L << 20)]
    [InlineData("256 MiB", 256L << 20)]
    [InlineData("1.5Gi", 3L << 29)]
    [InlineData("268435456", 256L << 20)]
    public void Sizes_work_as_people_type_them(string text, long bytes) =>
        Assert.Equal(bytes, Settings(["--memory-limit", text]).MemoryLimit);

    [Theory]
    [InlineData("90", 90_000)]
    [InlineData("500ms", 500)]
    [InlineData("1.5M", 90_000)]
    [InlineData("2 hours", 7_200_000)]
    public void Times_work_as_people_type_them(string text, long millis) =>
        Assert.Equal(millis, Settings(["--harness-timeout", text]).Harness.ConnectTimeoutMillis);

    [Fact]
    public void Spark_and_Fn_API_flags_reach_their_settings()
    {
        var settings = Settings(
        [
            "--conf", "a=1", "--conf=b=x=y,z", "--conf", "a=2",
            "--jars", "a.jar,b.jar", "--jars=c.jar",
            "--deploy-mode=CLUSTER",
            "--queue", "@jobs",
            "--engine", "Spark",
            "--fn-api-ports=8100-8200",
            "--fn-api-advertised-host=w",
            "--clean-artifacts-per-job",
            "--spark-master-url=local[3]",
        ]);

        var spark = settings.Spark;
        Assert.Equal(new Dictionary<string, string> { ["a"] = "2", ["b"] = "x=y,z" }, spark.Conf);
        Assert.Equal(["a.jar", "b.jar", "c.jar"], spark.Jars);
        Assert.Equal("cluster", spark.DeployMode);
        Assert.Equal("@jobs", spark.Queue);
        Assert.Null(spark.WorkerMemory);
        Assert.Equal(EngineMode.Spark, settings.Get(Flags.Engine));
        Assert.Equal(3, settings.Slots);
        Assert.Equal(8100, spark.FnApi.FirstPort);
        Assert.Equal(8200, spark.FnApi.LastPort);
        Assert.Equal("w", spark.FnApi.AdvertisedHost);
    }

    [Fact]
    public void The_environment_gives_what_the_command_line_does_not()
    {
        var settings = Settings(["--job-port=1", "--spark-master-url=", "--slots", "2"], new()
        {
            ["BEAM_JOB_SERVER_JOB_PORT"] = "2",
            ["BEAM_JOB_SERVER_ARTIFACT_PORT"] = "3",
            ["BEAM_JOB_SERVER_CONF"] = "a=1\nb=2",
            ["BEAM_JOB_SERVER_EXPANSION_PORT"] = "",

            // Kubernetes sets this itself, for a service named beam-job-server-ui.
            ["BEAM_JOB_SERVER_UI_PORT"] = "tcp://192.0.2.1:80",
        });
        Assert.Equal([1, 3, 8097, 8096], Ports.Select(settings.Get));
        Assert.Equal(2, settings.Spark.Conf.Count);
        Assert.Null(settings.Spark.Master);
        Assert.Equal(2, settings.Slots);
    }

    [Fact]
    public void Every_bad_value_is_reported_with_what_its_flag_takes()
    {
        string[] flags =
            ["--job-port=70000", "--memory-limit=256", "--allow-from=10", "--spark-master-url=host:7077", "--fn-api-ports=9-1"];
        var environment = new Dictionary<string, string> { ["BEAM_JOB_SERVER_SLOTS"] = "many" };

        var error = Assert.Throws<StartupException>(() => Settings(flags, environment));

        Assert.Equal(
            [
                "--job-port takes a port from 0 to 65535, not '70000'.",
                "--memory-limit takes a size of at least 8m, not '256'.",
                "BEAM_JOB_SERVER_SLOTS (--slots) takes a whole number from 1 to 4096, not 'many'.",
                "--fn-api-ports takes a port or a range such as 8100-8200, not '9-1'.",
                "--spark-master-url takes local[N], spark://HOST:PORT, yarn, k8s://HOST:PORT or mesos://HOST:PORT, not 'host:7077'.",
                "--allow-from takes an address or a network such as 10.0.0.0/8, not '10'.",
            ],
            error.Message.Split('\n'));
    }

    [Theory]
    [InlineData("--job-prot=1", "--job-port")]
    [InlineData("--port 1", "--job-port")]
    [InlineData("--spark-master yarn", "--spark-master-url")]
    [InlineData("--master=yarn", "--spark-master-url")]
    [InlineData("--artifact-dir /a", "--artifacts-dir")]
    [InlineData("--memory 1g", "--memory-limit")]
    [InlineData("-job-port=1", "--job-port")]
    [InlineData("--ui-tokn hush", "--ui-token")]
    public void A_mistyped_flag_gets_the_nearest_right_one(string line, string meant)
    {
        var typed = line.Split(' ', '=')[0];

        var error = Assert.Throws<StartupException>(() => Settings(line.Split(' ')));

        Assert.Equal($"There is no flag {typed}. Did you mean {meant}?", error.Message);
    }

    [Fact]
    public void A_flag_like_none_of_ours_gets_no_guess()
    {
        var error = Assert.Throws<StartupException>(() => Settings(["--xyzzy"]));

        Assert.Equal("There is no flag --xyzzy. See --help.", error.Message);
    }
}
