using Google.Protobuf;
using Google.Protobuf.WellKnownTypes;
using JobServer.Options;
using JobServer.Protocol;
using JobServer.Spark.Engine;
using JobServer.Testing;
using static JobServer.Tests.Server.Requests;
using static JobServer.Tests.Server.TestServer;
using Environment = JobServer.Protocol.Pipelines.Environment;

namespace JobServer.Tests.Server;

/// <summary>An option or flag that does nothing for a job gets one warning, and no other does.</summary>
public class OptionWarningTests
{
    [Theory]
    [InlineData("storage_level=DISK_ONLY", "spark", "storage_level has no effect here")]
    [InlineData("use_active_spark_session=true", "spark", "use_active_spark_session has no effect here")]
    [InlineData("num_workers=10", "spark", "num_workers has no effect here. It belongs to Dataflow")]
    [InlineData("machine_type=n2-standard-8", "", "machine_type has no effect here. It belongs to Dataflow")]
    [InlineData("use_public_ips=false", "", "use_public_ips has no effect here")]
    [InlineData(
        "checkpointingInterval=1000",
        "unbounded",
        "checkpointing_interval has no effect here. It belongs to Flink. Use checkpoint_dir")]
    [InlineData("direct_num_workers=4", "", "direct_num_workers has no effect here")]
    [InlineData("metrics_http_sink_url=http://metrics.invalid", "spark", "Metrics are not pushed")]
    [InlineData("sdk_container_image=other/image", "docker", "sdk_container_image has no effect here")]
    [InlineData("resource_hints=min_ram=4GB", "hinted", "resource_hints")]
    [InlineData("", "hinted", "resource_hints")]
    [InlineData("spark_conf=a=b", "", "spark_conf has no effect, as this job runs on the embedded engine")]
    [InlineData(
        "spark_conf=spark.master=local spark_master=yarn",
        "spark",
        "spark.master of the option spark_conf has no effect")]
    [InlineData(
        "spark_conf=spark.submit.deployMode=cluster spark_master=local[2]",
        "spark",
        "a local master has only client mode")]
    [InlineData("spark_conf=spark.submit.deployMode=cluster spark_master=yarn", "jar", "Give it to spark-submit")]
    [InlineData("spark_conf=spark.kryo.registrationRequired=true", "spark", "registrationRequired")]
    [InlineData(
        "spark_master=yarn spark_master_url=local[2]",
        "spark",
        "spark_master_url has no effect, as spark_master overrides it")]
    [InlineData("job_endpoint=h:1 spark_job_server_jar=a.jar", "spark", "spark_job_server_jar has no effect here")]
    [InlineData("job_endpoint=h:1 spark_submit_uber_jar=true", "spark", "spark_submit_uber_jar has no effect here")]
    [InlineData("job_endpoint=h:1 spark_version=3 job_port=8099", "", "job_port has no effect here")]
    [InlineData("spark_rest_url=http://master.invalid", "spark", "spark_rest_url has no effect here")]
    [InlineData("checkpoint_dir=/c", "", "checkpoint_dir has no effect, as this is a batch job")]
    [InlineData("streaming_timeout_ms=5", "", "streaming_timeout_ms has no effect, as this is a batch job")]
    [InlineData("checkpoint_duration_millis=5", "unbounded", "Give it a checkpoint_dir")]
    [InlineData(
        "streaming=true batch_interval_millis=5",
        "",
        "batch_interval_millis has no effect, as this job has no unbounded source")]
    [InlineData("max_records_per_batch=5", "", "max_records_per_batch has no effect")]
    [InlineData("key_groups=8", "", "key_groups has no effect")]
    [InlineData("retain_docker_containers=true", "", "no DOCKER environment")]
    [InlineData("semi_persist_dir=/s", "", "no DOCKER or PROCESS environment")]
    [InlineData("sdk_worker_parallelism=3", "java", "sdk_worker_parallelism has no effect, as a Go or Java worker pool")]
    [InlineData("sdk_worker_parallelism=1 harnesses_per_worker=3", "java", "harnesses_per_worker has no effect")]
    [InlineData("sdk_worker_parallelism=3 harnesses_per_worker=2", "", "harnesses_per_worker overrides it")]
    [InlineData("""sdk_harness_log_level_overrides={"a.b":"DEBUG"}""", "", "Lower that with job_log_level")]
    [InlineData("checkpoints_dir=/c", "", "Did you mean checkpoint_dir?")]
    public void An_option_that_was_set_in_vain_gets_one_warning(string options, string job, string warning) =>
        Assert.Contains(warning, Assert.Single(WarningsFor(Parse(options), job)));

    [Theory]
    [InlineData("storage_level=memory_only cache_disabled=False parallelism=-1 disk_size_gb=0 flink_master=[auto]", "")]
    [InlineData(
        "input=x experiments=y project=p region=r temp_location=/t max_cache_memory_usage_mb=9 "
            + "job_endpoint=h:1 artifacts_dir=/own",
        "")]
    [InlineData("spark_conf=a=b enable_spark_metric_sinks=false", "spark")]
    [InlineData("spark_conf=a=b", "jar")]
    [InlineData("spark_conf=spark.master=yarn", "spark")]
    [InlineData("spark_conf=spark.submit.deployMode=cluster spark_master_url=yarn", "spark")]
    [InlineData("spark_master=yarn spark_master_url=yarn", "spark")]
    [InlineData("spark_job_server_jar=a.jar spark_submit_uber_jar=true spark_rest_url=http://master.invalid", "jar")]
    [InlineData(
        "checkpoint_dir=/c checkpoint_duration_millis=5 batch_interval_millis=5 max_records_per_batch=5",
        "unbounded")]
    [InlineData("streaming=true checkpoint_dir=/c streaming_timeout_ms=5", "")]
    [InlineData("key_groups=8", "keyed")]
    [InlineData("retain_docker_containers=true semi_persist_dir=/s sdk_container_image=own/image", "docker")]
    [InlineData("sdk_worker_parallelism=3", "")]
    [InlineData("sdk_worker_parallelism=1 harnesses_per_worker=1", "java")]
    [InlineData("""sdk_harness_log_level_overrides={"debug":"ERROR"}""", "")]
    [InlineData("""sdk_harness_log_level_overrides={"a.b":"DEBUG"} job_log_level=debug""", "")]
    public void An_option_that_works_or_is_not_the_runners_gets_none(string options, string job) =>
        Assert.Empty(WarningsFor(Parse(options), job));

    [Fact]
    public void What_Go_and_Java_send_unasked_gets_none()
    {
        var go = GoOptions("runner=universal", "endpoint=h:1", "environment_type=LOOPBACK", "hookOrder=[]");
        go.Fields["beam:option:retain_docker_containers:v1"] = Value.ForBool(false);
        var java = OptionsOf(
            "app_name=A", "job_name=a", "job_endpoint=h:1", "default_environment_type=LOOPBACK", "stable_unique_names=WARNING");
        java.Fields["beam:option:resource_hints:v1"] = Value.ForList();
        java.Fields["beam:option:transform_name_mapping:v1"] = Value.ForStruct(new());
        java.Fields["beam:option:files_to_stage:v1"] = Value.ForList(Value.ForString("/a.jar"));
        java.Fields["beam:option:sdk_worker_parallelism:v1"] = Value.ForNumber(1);

        Assert.Empty(WarningsFor(go, ""));
        Assert.Empty(WarningsFor(java, "java"));
    }

    [Theory]
    [InlineData("--files=a.csv", "", "--files has no effect, as this job runs on the embedded engine")]
    [InlineData("--conf=a=b", "jar", "--conf has no effect, as the server does not submit a job jar")]
    [InlineData(
        "--queue=etl --spark-master-url=spark://master.invalid:7077",
        "spark",
        "--queue has no effect, as this job's master is not yarn")]
    [InlineData("--deploy-mode=cluster --spark-master-url=local[2]", "spark", "--deploy-mode has no effect")]
    [InlineData("--deploy-mode=cluster --queue=etl --files=a.csv --spark-master-url=yarn", "spark", null)]
    [InlineData("--slots=2 --docker-command=podman --spark-idle-timeout=1m", "", null)]
    public void A_flag_that_the_job_could_count_on_gets_a_warning_where_it_does_nothing(string flags, string job, string? warning)
    {
        var settings = Settings(flags.Split(' '));
        var situation = Situation(new Struct(), job) with { Master = settings.Spark.Master };

        var warnings = FlagWarnings.ForJob(settings, situation, inJobJar: false).ToList();

        Assert.Equal(warning is null ? 0 : 1, warnings.Count);
        Assert.All(warnings, each => Assert.Contains(warning!, each));
    }

    [Fact]
    public async Task Warnings_reach_the_jobs_messages_and_a_flag_that_no_job_can_use_the_servers_log()
    {
        await using var server = await StartAsync("--engine=embedded", "--jars=a.jar");
        var (id, run) = await server.StartJobAsync(options: OptionsOf("checkpoint_dir=/c"));
        run.End();

        Assert.Collection(
            await server.MessagesAsync(id),
            message => Assert.Contains("checkpoint_dir has no effect", message.MessageText),
            message => Assert.Contains("--jars has no effect", message.MessageText));
        Assert.Contains("--jars has no effect with --engine embedded.", server.Log.Text);
    }

    [Fact]
    public void The_manual_names_every_option_of_other_runners()
    {
        var manual = File.ReadAllText(Path.Combine(Repository.Root, "docs", "options.md"));
        var foreignOptions = ForeignOptions.All.Concat(ForeignOptions.OfPythonsSparkRunner);

        Assert.All(foreignOptions, option => Assert.Contains($"`{option.Name}`", manual));
    }

    private static IEnumerable<string> WarningsFor(Struct options, string job) => new OptionWarnings(Situation(options, job)).All();

    private static Struct Parse(string options) => OptionsOf(options.Split(' ', StringSplitOptions.RemoveEmptyEntries));

    /// <param name="job">
    /// How it differs from an embedded batch job with no keys, whose harness is in a Python pool. It is empty, or one of docker, hinted,
    /// unbounded, keyed, java, spark and jar.
    /// </param>
    private static JobSituation Situation(Struct sent, string job)
    {
        var environment = job == "docker" ? Docker("own/image") : new Environment { Urn = "beam:env:external:v1" };
        if (job == "hinted")
        {
            environment.ResourceHints["beam:resources:min_ram_bytes:v1"] = ByteString.CopyFromUtf8("4000000000");
        }

        var plan = new Plan
        {
            Unbounded = job == "unbounded",
            Channels = { new Channel { Kind = job == "keyed" ? Channel.Types.Kind.Keyed : Channel.Types.Kind.Plain } },
            Environments = { ["env"] = environment },
            Sdks = { ["env"] = job == "java" ? Sdk.Java : Sdk.Python },
        };
        var route = job switch
        {
            "spark" => JobRoute.Spark,
            "jar" => JobRoute.JobJar,
            _ => JobRoute.Embedded,
        };
        var master = SparkJobOptions.Read(sent).ResolveMaster(new SparkSettings());
        return new JobSituation(new JobOptions(sent, Settings([])), plan, route, master);
    }
}
