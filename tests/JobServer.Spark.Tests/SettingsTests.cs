using JobServer.Model;
using JobServer.Protocol;
using JobServer.Spark.Engine;
using JobServer.Spark.Engine.Applications;
using JobServer.Spark.Tests.Support;

namespace JobServer.Spark.Tests;

/// <summary>How flags and options choose the engine, and become Spark's command line and settings.</summary>
public sealed class SettingsTests
{
    private const long Mebibyte = 1 << 20;

    [Theory]
    [InlineData(EngineMode.Auto, null, null, false)]
    [InlineData(EngineMode.Auto, null, "local[4]", false)]
    [InlineData(EngineMode.Auto, null, "yarn", true)]
    [InlineData(EngineMode.Auto, "spark://master:7077", null, true)]
    [InlineData(EngineMode.Auto, "k8s://https://api:6443", "local[4]", true)]
    [InlineData(EngineMode.Embedded, "yarn", null, false)]
    [InlineData(EngineMode.Spark, null, null, true)]
    public void The_engine_follows_the_flag_and_the_master(EngineMode mode, string? flag, string? option, bool onSpark)
    {
        var options = option is null ? null : SentOptions.Of(("spark_master", option));

        var choice = EngineChoice.For(mode, new SparkSettings { Master = flag }, options);

        Assert.Equal(onSpark, choice.UseSpark);
        Assert.Equal(mode == EngineMode.Embedded, choice.Notice is not null);
    }

    [Theory]
    [InlineData("local[4]", "local[4]", "spark://server:7077")]
    [InlineData("local[4]", "yarn", "yarn")]
    [InlineData("local[2]", "yarn", "local[2]")]
    public void Javas_option_for_the_master_wins_over_Pythons_and_both_over_the_flag(string java, string python, string expected)
    {
        var job = SparkJobOptions.Read(SentOptions.Of(("spark_master", java), ("spark_master_url", python)));
        Assert.Equal(expected, job.ResolveMaster(new SparkSettings { Master = "spark://server:7077" }));
    }

    [Theory]
    [InlineData("spark_master_url", "localhost:7077", "is not a Spark master")]
    [InlineData("spark_master", "localhost:7077", "is not a Spark master")]
    [InlineData("spark_master", "local[0]", "is not a Spark master")]
    [InlineData("spark_conf", "spark.executor.memory", "takes key=value")]
    public void A_bad_option_is_named(string name, string value, string expected)
    {
        var options = SentOptions.Of((name, value));
        var error = Assert.Throws<FailureException>(() => EngineChoice.For(EngineMode.Auto, new SparkSettings(), options));
        Assert.Contains(expected, error.Message);
    }

    [Fact]
    public void A_jobs_settings_are_laid_over_the_servers()
    {
        var server = new SparkSettings
        {
            Master = "spark://a:7077",
            DeployMode = "cluster",
            Queue = "default",
            Conf = new Dictionary<string, string>
            {
                ["spark.executor.memory"] = "2g",
                ["spark.executor.cores"] = "2",
                ["spark.files"] = "b.txt",
            },
            Files = ["a file.txt"],
            Archives = ["env.tgz#env"],
            Jars = ["x.jar", "y.jar"],
        };
        var job = SentOptions.Of(
            ("spark_master", "yarn"),
            ("spark_conf", "spark.executor.memory=4g"),
            ("spark_conf", "spark.yarn.queue=etl"),
            ("spark_conf", "spark.x=a=1,b=2"),
            ("files_to_stage", "hdfs:///c.txt,/only/on/the/client"));

        var arguments = new SubmitArguments(server, SparkJobOptions.Read(job));

        string[] expected =
        [
            "--class", "jobserver.bridge.ServerDriver",
            "--master", "yarn",
            "--deploy-mode", "cluster",
            "--name", "beam-job-server",
            "--queue", "etl",
            "--jars", "x.jar,y.jar",
            "--archives", "env.tgz#env",
            "--files", "a file.txt,b.txt,hdfs:///c.txt",
            "--conf", "spark.executor.cores=2",
            "--conf", "spark.executor.memory=4g",
            "--conf", "spark.x=a=1,b=2",
            "--conf", "spark.yarn.maxAppAttempts=1",
            "the.jar", "host", "99",
        ];
        Assert.Equal(expected, arguments.ToCommandLine("the.jar", secretFile: null, "host", 99));
    }

    [Theory]
    [InlineData("spark.hadoop.fs.s3a.secret.key", true)]
    [InlineData("spark.hadoop.fs.s3a.access.key", true)]
    [InlineData("spark.hadoop.fs.azure.account.key.x.blob.core.windows.net", true)]
    [InlineData("spark.executorEnv.DB_PASSWORD", true)]
    [InlineData("spark.hadoop.fs.s3a.aws.credentials.provider", false)]
    [InlineData("spark.kubernetes.driver.secrets.my-secret", false)]
    [InlineData("spark.kubernetes.container.image.pullSecrets", false)]
    [InlineData("spark.kubernetes.authenticate.submission.oauthTokenFile", false)]
    public void A_secret_stays_off_the_command_line(string key, bool secret)
    {
        var arguments = new SubmitArguments(new SparkSettings { Master = "yarn" }, JobWithConf($"{key}=hunter2"));

        Assert.Equal(secret, arguments.Secrets.ContainsKey(key));
        Assert.Equal(!secret, arguments.ToCommandLine("jar", secretFile: null, "host", 1).Contains($"{key}=hunter2"));
    }

    [Fact]
    public void Jobs_share_an_application_only_if_all_their_settings_agree()
    {
        static string Key(params string[] conf) => new SubmitArguments(new SparkSettings(), JobWithConf(conf)).Key;

        Assert.Equal(Key("spark.a=1", "spark.b=2"), Key("spark.b=2", "spark.a=1"));
        Assert.NotEqual(Key("spark.a=1"), Key("spark.a=2"));
        Assert.NotEqual(Key("spark.secret=1"), Key("spark.secret=2"));
    }

    /// <param name="limit">The server's memory limit in MiB, or 0 if it has none.</param>
    /// <param name="overhead">The overhead that the engine asks for, or null if it leaves that alone.</param>
    /// <param name="budget">The memory limit that the worker gets, in MiB.</param>
    [Theory]
    [InlineData("spark.master=yarn", 0, "1248m", 256, false)]
    [InlineData(
        "spark.master=k8s://x spark.executor.cores=4 spark.executor.memory=10G spark.kubernetes.memoryOverheadFactor=0.1",
        0, "4192m", 1024, false)]
    [InlineData("spark.master=yarn", 1000, "1992m", 1000, false)]
    [InlineData("spark.master=yarn spark.executor.memoryOverhead=952", 0, null, 200, false)]
    [InlineData("spark.master=yarn spark.executor.memoryOverhead=1g", 2000, null, 672, true)]
    [InlineData("spark.master=yarn spark.executor.memoryOverhead=384m", 0, null, 32, true)]
    [InlineData("spark.master=yarn spark.executor.memory=1904m spark.executor.memoryOverheadFactor=0.5", 0, null, 200, false)]
    [InlineData("spark.master=spark://a:1", 0, null, 0, false)]
    [InlineData("spark.master=local[2]", 8, null, 8, false)]
    public void The_worker_fits_in_the_overhead(string conf, long limit, string? overhead, long budget, bool warns)
    {
        var shape = Shape(conf, limit == 0 ? null : limit * Mebibyte);
        Assert.Equal(overhead, shape.Additions.GetValueOrDefault("spark.executor.memoryOverhead"));
        Assert.Equal(budget * Mebibyte, shape.Setup.MemoryLimit);
        Assert.Equal(warns, shape.Warning is not null);
    }

    [Theory]
    [InlineData("spark.master=local[2] spark.executor.instances=9", 2, 2, 128)]
    [InlineData("spark.master=spark://a:1", 40, 40, 128)]
    [InlineData("spark.master=spark://a:1 spark.cores.max=100 spark.task.cpus=2", 2, 50, 128)]
    [InlineData("spark.master=yarn spark.executor.instances=50 spark.executor.cores=4", 2, 200, 512)]
    [InlineData(
        "spark.master=yarn spark.dynamicAllocation.enabled=true spark.dynamicAllocation.maxExecutors=10 spark.executor.cores=2",
        2, 20, 128)]
    [InlineData("spark.master=yarn spark.dynamicAllocation.enabled=true", 900, 1800, 1024)]
    public void Slots_count_what_the_cluster_may_grow_to(string conf, int parallelism, int slots, int keyGroups)
    {
        var shape = Shape(conf);
        Assert.Equal(slots, shape.Slots(parallelism));
        Assert.Equal(keyGroups, shape.KeyGroups(parallelism));
    }

    [Fact]
    public void The_users_plugins_and_settings_are_kept()
    {
        var additions = Shape("spark.plugins=their.Plugin spark.shuffle.compress=true").Additions;
        Assert.Equal("their.Plugin,jobserver.bridge.BridgePlugin", additions["spark.plugins"]);
        Assert.DoesNotContain("spark.shuffle.compress", additions.Keys);
    }

    [Theory]
    [InlineData("spark.eventLog.rolling.enabled")]
    [InlineData("spark.eventLog.compress")]
    public void The_event_log_rolls_and_is_compressed_unless_the_user_says_otherwise(string key)
    {
        Assert.Equal("true", Shape("spark.master=yarn").Additions[key]);
        Assert.DoesNotContain(key, Shape($"{key}=false").Additions.Keys);
    }

    [Fact]
    public void Spark_is_told_to_hide_a_secret_that_its_own_pattern_misses()
    {
        var conf = new Dictionary<string, string>
        {
            ["spark.hadoop.fs.azure.account.key.x"] = "hunter2",
            ["spark.redaction.regex"] = "theirs",
        };

        var shape = new ClusterShape(conf, contextExists: false, workerMemory: null, new FnApiSettings());

        Assert.Equal(@"theirs|\Qspark.hadoop.fs.azure.account.key.x\E", shape.Additions["spark.redaction.regex"]);
    }

    private static SparkJobOptions JobWithConf(params string[] settings) =>
        SparkJobOptions.Read(SentOptions.Of([.. settings.Select(setting => ("spark_conf", setting))]));

    /// <param name="conf">Settings as key=value, with spaces between them.</param>
    private static ClusterShape Shape(string conf, long? limit = null)
    {
        var settings = conf.Split(' ').Select(pair => pair.Split('=')).ToDictionary(pair => pair[0], pair => pair[1]);

        // A real driver is asked only for these keys, so no other could have any effect.
        Assert.Empty(settings.Keys.Except(ClusterShape.Keys));
        return new ClusterShape(settings, contextExists: false, limit, new FnApiSettings());
    }
}
