using JobServer.Protocol.Jobs;
using OptionType = JobServer.Protocol.Jobs.PipelineOptionType.Types.Enum;

namespace JobServer.Options;

internal enum Effect
{
    Always,
    OnSpark,
    None,
}

/// <param name="Default">What an SDK sends, or the server assumes, when the user sets nothing.</param>
/// <param name="Description">What it does; or for one with no effect, why it has none.</param>
internal sealed record PipelineOption(string Name, OptionType Type, string? Default, Effect Effect, string Description)
{
    /// <summary>Python's SDK has a flag of this name already, so the server does not describe it.</summary>
    public bool InPython { get; init; }
}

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
    ];

    public static IReadOnlyList<PipelineOption> All { get; } =
    [
        new("job_name", OptionType.String, null, Effect.Always, "The job's name.") { InPython = true },
        new("job_log_level", OptionType.String, null, Effect.Always, "The least important message that the job keeps: debug, info, warning or error. By default default_sdk_harness_log_level."),
        new("default_sdk_harness_log_level", OptionType.String, "info", Effect.Always, "The least important message that harnesses send.") { InPython = true },
        new("test_mode", OptionType.Boolean, "false", Effect.Always, "Print the plan in the job's messages before running it."),
        new("output_executable_path", OptionType.String, null, Effect.Always, "Write a jar for spark-submit to this path on the server, and run nothing.") { InPython = true },

        new("streaming", OptionType.Boolean, "false", Effect.Always, "Processing-time timers wait for the clock even when all input is bounded.") { InPython = true },
        new("batch_interval_millis", OptionType.Integer, "1000", Effect.Always, "How long unbounded sources are read in each round."),
        new("max_records_per_batch", OptionType.Integer, "-1", Effect.Always, "The most elements from each unbounded source in a round. -1 is no limit."),
        new("streaming_timeout_ms", OptionType.Integer, "-1", Effect.Always, "An unbounded job ends as DONE after this long. -1 is never."),
        new("checkpoint_dir", OptionType.String, null, Effect.Always, "A local folder, or on Spark any Hadoop URI, for checkpoints. Without one, a job cannot resume."),
        new("checkpoint_duration_millis", OptionType.Integer, "-1", Effect.Always, "The least time between checkpoints. -1 takes one after every round."),
        new("key_groups", OptionType.Integer, null, Effect.Always, "Into how many parts keyed state is split, which caps the tasks of a keyed stage. A checkpoint keeps its own number."),

        new("sdk_worker_parallelism", OptionType.Integer, "0", Effect.Always, "Harnesses for each environment in one worker. 0, and the 1 that Python always sends, give one for each task slot.") { InPython = true },
        new("harnesses_per_worker", OptionType.Integer, null, Effect.Always, "Overrides sdk_worker_parallelism, so that Python can ask for exactly one harness."),
        new("environment_cache_millis", OptionType.Integer, "0", Effect.Always, "An idle harness is stopped after this long. With 0 it lives until the job ends.") { InPython = true },
        new("retain_docker_containers", OptionType.Boolean, "false", Effect.Always, "Keep the containers of DOCKER environments when they end."),
        new("semi_persist_dir", OptionType.String, null, Effect.Always, "The folder in which a harness's boot program keeps artifacts."),

        new("spark_master", OptionType.String, "local[4]", Effect.Always, "Overrides --spark-master-url, unless it is local[4]."),
        new("spark_master_url", OptionType.String, "local[4]", Effect.Always, "Python's own name for spark_master.") { InPython = true },
        new("spark_conf", OptionType.Array, null, Effect.OnSpark, "A Spark setting as key=value. Repeatable."),
        new("files_to_stage", OptionType.Array, null, Effect.Always, "Files that the SDK stages for its harnesses. On Spark, those that the server can read also go to each executor.") { InPython = true },
        new("enable_spark_metric_sinks", OptionType.Boolean, "true", Effect.OnSpark, "Show Beam metrics in Spark's metric sinks. In Python, the bare flag turns this off."),

        new("storage_level", OptionType.String, "MEMORY_ONLY", Effect.None, "Nothing is cached: each stage's output is written once, as a shuffle, however many stages read it."),
        new("cache_disabled", OptionType.Boolean, "false", Effect.None, "Nothing is cached, and nothing is computed twice for a second reader."),
        new("bundle_size", OptionType.Integer, "0", Effect.None, "Sources are split by size and by the slots that exist."),
        new("min_read_time_millis", OptionType.Integer, "200", Effect.None, "Sources are read for batch_interval_millis."),
        new("read_time_percentage", OptionType.Number, "0.1", Effect.None, "Sources are read for batch_interval_millis."),
        new("environment_expiration_millis", OptionType.Integer, "0", Effect.None, "A harness is replaced only if it dies, or idles for environment_cache_millis."),
        new("load_balance_bundles", OptionType.Boolean, "false", Effect.None, "Bundles are always spread over the harnesses."),
        new("prefer_group_by_key_to_handle_huge_values", OptionType.Boolean, "false", Effect.None, "Any group may be larger than memory."),
        new("uses_provided_spark_context", OptionType.Boolean, "false", Effect.None, OwnContext),
        new("use_active_spark_session", OptionType.Boolean, "false", Effect.None, OwnContext),
        new("parallelism", OptionType.Integer, "-1", Effect.None, "The number of tasks follows the data and the slots that exist.") { InPython = true },
        new("max_parallelism", OptionType.Integer, "-1", Effect.None, "It belongs to Flink. Use key_groups.") { InPython = true },
        new("num_workers", OptionType.Integer, "0", Effect.None, Dataflow) { InPython = true },
        new("max_num_workers", OptionType.Integer, "0", Effect.None, Dataflow) { InPython = true },
        new("autoscaling_algorithm", OptionType.String, null, Effect.None, Dataflow) { InPython = true },
        new("update", OptionType.Boolean, "false", Effect.None, "It belongs to Dataflow. Cancel the job, and submit the new one with the same checkpoint_dir.") { InPython = true },
    ];

    /// <summary>Every option that does what this one does, itself included.</summary>
    public static string[] SynonymsOf(string name) => Array.Find(Synonyms, names => names.Contains(name)) ?? [name];

    /// <summary>What an SDK sends when the user sets nothing, if that is known.</summary>
    public static string? DefaultOf(string name) =>
        All.FirstOrDefault(option => option.Name == name)?.Default
        ?? ForeignOptions.All.Concat(ForeignOptions.OfPythonsSparkRunner).FirstOrDefault(option => option.Name == name)?.Default;

    public static DescribePipelineOptionsResponse Describe() => new()
    {
        Options =
        {
            All.Where(option => !option.InPython).Select(option => new PipelineOptionDescriptor
            {
                Name = option.Name,
                Type = option.Type,
                DefaultValue = option.Default ?? "",
                Description = option.Effect == Effect.None ? $"Has no effect. {option.Description}" : option.Description,
                Group = "beam-job-server",
            }),
        },
    };
}
