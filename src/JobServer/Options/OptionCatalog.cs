using JobServer.Protocol.Jobs;
using OptionType = JobServer.Protocol.Jobs.PipelineOptionType.Types.Enum;

namespace JobServer.Options;

/// <summary>
/// The pipeline options that the server reads, or offers to Python for the sake of pipelines that set them. <see cref="ForeignOptions"/>
/// has more that it warns of. All others belong to the SDK or the user, and pass through.
/// </summary>
internal static class OptionCatalog
{
    private const string Dataflow = "It belongs to Dataflow. Size a Spark cluster with spark_conf.";
    private const string OwnContext = "The server starts Spark itself. To use a context of your own, run a job jar on it.";

    private static readonly string[][] Synonyms =
    [
        ["spark_master", "spark_master_url"],
        ["sdk_worker_parallelism", "harnesses_per_worker"],
        ["max_bundle_time_millis", "max_bundle_time_mills"],
    ];

    public static IReadOnlyList<PipelineOption> All { get; } =
    [
        // The job as a whole.
        new(
            Name: "job_name", Type: OptionType.String, Default: null, Effect: OptionEffect.Always,
            Description: "The job's name.",
            InPython: true),
        new(
            Name: "job_log_level", Type: OptionType.String, Default: null, Effect: OptionEffect.Always,
            Description: "The least important message that the job keeps: debug, info, warning or error. By default "
                + "default_sdk_harness_log_level."),
        new(
            Name: "default_sdk_harness_log_level", Type: OptionType.String, Default: "info", Effect: OptionEffect.Always,
            Description: "The least important message that harnesses send.",
            InPython: true),
        new(
            Name: "test_mode", Type: OptionType.Boolean, Default: "false", Effect: OptionEffect.Always,
            Description: "Print the plan in the job's messages before running it."),
        new(
            Name: "output_executable_path", Type: OptionType.String, Default: null, Effect: OptionEffect.Always,
            Description: "Write a jar for spark-submit to this path on the server, and run nothing.",
            InPython: true),

        // Streaming.
        new(
            Name: "streaming", Type: OptionType.Boolean, Default: "false", Effect: OptionEffect.Always,
            Description: "Processing-time timers wait for the clock even when all input is bounded.",
            InPython: true),
        new(
            Name: "batch_interval_millis", Type: OptionType.Integer, Default: "1000", Effect: OptionEffect.Always,
            Description: "How often a round takes what the unbounded sources have read."),
        new(
            Name: "max_records_per_batch", Type: OptionType.Integer, Default: "-1", Effect: OptionEffect.Always,
            Description: "The most elements from each unbounded source in a round. -1 is no limit."),
        new(
            Name: "streaming_timeout_ms", Type: OptionType.Integer, Default: "-1", Effect: OptionEffect.Always,
            Description: "An unbounded job ends as DONE after this long. -1 is never."),
        new(
            Name: "checkpoint_dir", Type: OptionType.String, Default: null, Effect: OptionEffect.Always,
            Description: "A local folder, or on Spark any Hadoop URI, for checkpoints. Without one, a job cannot resume."),
        new(
            Name: "checkpoint_duration_millis", Type: OptionType.Integer, Default: "-1", Effect: OptionEffect.Always,
            Description: "The least time between checkpoints. -1 takes one after every round."),
        new(
            Name: "key_groups", Type: OptionType.Integer, Default: null, Effect: OptionEffect.Always,
            Description: "Into how many parts keyed state is split, which caps the tasks of a keyed stage. A checkpoint "
                + "keeps its own number."),
        new(
            Name: "number_of_execution_retries", Type: OptionType.Integer, Default: "-1", Effect: OptionEffect.Always,
            Description: "How many times in a row a stream tries again after a failure. -1 is no limit with a checkpoint_dir, "
                + "and 10 without."),
        new(
            Name: "execution_retry_delay", Type: OptionType.Integer, Default: "-1", Effect: OptionEffect.Always,
            Description: "Milliseconds before a stream's first retry. The wait doubles up to a minute. -1 is one second."),

        // Changing a stream.
        new(
            Name: "update", Type: OptionType.Boolean, Default: "false", Effect: OptionEffect.Always,
            Description: "Replace the running stream that has this job_name, and take over its state.",
            InPython: true),
        new(
            Name: "transform_name_mapping", Type: OptionType.String, Default: null, Effect: OptionEffect.Always,
            Description: "JSON that maps old names of transforms to new ones. An empty new name drops the transform's state.",
            InPython: true),
        new(
            Name: "savepoint_path", Type: OptionType.String, Default: null, Effect: OptionEffect.Always,
            Description: "The folder of a savepoint to start from, unless the job has a checkpoint of its own."),
        new(
            Name: "allow_non_restored_state", Type: OptionType.Boolean, Default: "false", Effect: OptionEffect.Always,
            Description: "Drop saved state that does not fit the pipeline, with a warning, and do not refuse the job."),

        // SDK harnesses.
        new(
            Name: "max_bundle_size", Type: OptionType.Integer, Default: "0", Effect: OptionEffect.Always,
            Description: "The most input elements in one bundle. 0 is no limit."),
        new(
            Name: "max_bundle_time_millis", Type: OptionType.Integer, Default: "0", Effect: OptionEffect.Always,
            Description: "About how long one bundle may last. 0 is no limit."),
        new(
            Name: "max_bundle_time_mills", Type: OptionType.Integer, Default: "0", Effect: OptionEffect.Always,
            Description: "Flink's spelling of max_bundle_time_millis."),
        new(
            Name: "sdk_worker_parallelism", Type: OptionType.Integer, Default: "0", Effect: OptionEffect.Always,
            Description: "Harnesses for each environment in one worker. 0, and the 1 that Python always sends, give one "
                + "for each task slot.",
            InPython: true),
        new(
            Name: "harnesses_per_worker", Type: OptionType.Integer, Default: null, Effect: OptionEffect.Always,
            Description: "Overrides sdk_worker_parallelism, so that Python can ask for exactly one harness."),
        new(
            Name: "environment_cache_millis", Type: OptionType.Integer, Default: "0", Effect: OptionEffect.Always,
            Description: "An idle harness is stopped after this long. With 0 it lives until the job ends.",
            InPython: true),
        new(
            Name: "retain_docker_containers", Type: OptionType.Boolean, Default: "false", Effect: OptionEffect.Always,
            Description: "Keep the containers of DOCKER environments when they end."),
        new(
            Name: "semi_persist_dir", Type: OptionType.String, Default: null, Effect: OptionEffect.Always,
            Description: "The folder in which a harness's boot program keeps artifacts."),

        // Spark.
        new(
            Name: "spark_master", Type: OptionType.String, Default: "local[4]", Effect: OptionEffect.Always,
            Description: "Overrides --spark-master-url, unless it is local[4]."),
        new(
            Name: "spark_master_url", Type: OptionType.String, Default: "local[4]", Effect: OptionEffect.Always,
            Description: "Python's own name for spark_master.",
            InPython: true),
        new(
            Name: "spark_conf", Type: OptionType.Array, Default: null, Effect: OptionEffect.OnSpark,
            Description: "A Spark setting as key=value. Repeatable."),
        new(
            Name: "files_to_stage", Type: OptionType.Array, Default: null, Effect: OptionEffect.Always,
            Description: "Files that the SDK stages for its harnesses. On Spark, those that the server can read also go to "
                + "each executor.",
            InPython: true),
        new(
            Name: "enable_spark_metric_sinks", Type: OptionType.Boolean, Default: "true", Effect: OptionEffect.OnSpark,
            Description: "Show Beam metrics in Spark's metric sinks. In Python, the bare flag turns this off."),

        // Accepted, so that pipelines written for other runners still parse.
        new(
            Name: "storage_level", Type: OptionType.String, Default: "MEMORY_ONLY", Effect: OptionEffect.None,
            Description: "Nothing is cached: each stage's output is written once, as a shuffle, however many stages read it."),
        new(
            Name: "cache_disabled", Type: OptionType.Boolean, Default: "false", Effect: OptionEffect.None,
            Description: "Nothing is cached, and nothing is computed twice for a second reader."),
        new(
            Name: "bundle_size", Type: OptionType.Integer, Default: "0", Effect: OptionEffect.None,
            Description: "Sources are split by size and by the slots that exist."),
        new(
            Name: "min_read_time_millis", Type: OptionType.Integer, Default: "200", Effect: OptionEffect.None,
            Description: "Sources are read for batch_interval_millis."),
        new(
            Name: "read_time_percentage", Type: OptionType.Number, Default: "0.1", Effect: OptionEffect.None,
            Description: "Sources are read for batch_interval_millis."),
        new(
            Name: "environment_expiration_millis", Type: OptionType.Integer, Default: "0", Effect: OptionEffect.None,
            Description: "A harness is replaced only if it dies, or idles for environment_cache_millis."),
        new(
            Name: "load_balance_bundles", Type: OptionType.Boolean, Default: "false", Effect: OptionEffect.None,
            Description: "Bundles are always spread over the harnesses."),
        new(
            Name: "prefer_group_by_key_to_handle_huge_values", Type: OptionType.Boolean, Default: "false", Effect: OptionEffect.None,
            Description: "Any group may be larger than memory."),
        new(
            Name: "uses_provided_spark_context", Type: OptionType.Boolean, Default: "false", Effect: OptionEffect.None,
            Description: OwnContext),
        new(
            Name: "use_active_spark_session", Type: OptionType.Boolean, Default: "false", Effect: OptionEffect.None,
            Description: OwnContext),
        new(
            Name: "parallelism", Type: OptionType.Integer, Default: "-1", Effect: OptionEffect.None,
            Description: "The number of tasks follows the data and the slots that exist.",
            InPython: true),
        new(
            Name: "max_parallelism", Type: OptionType.Integer, Default: "-1", Effect: OptionEffect.None,
            Description: "It belongs to Flink. Use key_groups.",
            InPython: true),
        new(
            Name: "num_workers", Type: OptionType.Integer, Default: "0", Effect: OptionEffect.None,
            Description: Dataflow,
            InPython: true),
        new(
            Name: "max_num_workers", Type: OptionType.Integer, Default: "0", Effect: OptionEffect.None,
            Description: Dataflow,
            InPython: true),
        new(
            Name: "autoscaling_algorithm", Type: OptionType.String, Default: null, Effect: OptionEffect.None,
            Description: Dataflow,
            InPython: true),
    ];

    /// <summary>Every option that does what this one does, itself included.</summary>
    public static string[] SynonymsOf(string name) => Array.Find(Synonyms, names => names.Contains(name)) ?? [name];

    /// <summary>What an SDK sends when the user sets nothing, if that is known.</summary>
    public static string? DefaultOf(string name)
    {
        if (All.FirstOrDefault(option => option.Name == name)?.Default is { } ownDefault)
        {
            return ownDefault;
        }

        var foreignOptions = ForeignOptions.All.Concat(ForeignOptions.OfPythonsSparkRunner);
        return foreignOptions.FirstOrDefault(option => option.Name == name)?.Default;
    }

    /// <summary>The answer to the Job API's DescribePipelineOptions. Python's SDK makes a command-line flag of each entry.</summary>
    public static DescribePipelineOptionsResponse Describe()
    {
        var response = new DescribePipelineOptionsResponse();
        foreach (var option in All.Where(option => !option.InPython))
        {
            response.Options.Add(new PipelineOptionDescriptor
            {
                Name = option.Name,
                Type = option.Type,
                DefaultValue = option.Default ?? "",
                Description = option.Effect == OptionEffect.None ? $"Has no effect. {option.Description}" : option.Description,
                Group = "beam-job-server",
            });
        }

        return response;
    }
}
