using Google.Protobuf.WellKnownTypes;
using JobServer.Configuration;
using JobServer.Execution;
using JobServer.Model;
using JobServer.Model.Plans;
using JobServer.Protocol;
using OptionType = JobServer.Protocol.Jobs.PipelineOptionType.Types.Enum;

namespace JobServer.Options;

/// <summary>What a job's pipeline options mean to the server. Bad values are gathered in <see cref="Problems"/>.</summary>
internal sealed class JobOptions
{
    private const long MaxMillis = int.MaxValue;

    private readonly List<string> _problems = [];

    public JobOptions(Struct sent, ServerSettings server)
    {
        Sent = sent;
        Values = new PipelineOptions(sent);
        foreach (var option in OptionCatalog.All)
        {
            Check(option);
        }

        SdkWorkerParallelism = ReadSdkWorkerParallelism();
        var deniedNames = server.Get(Flags.DenyOption).Select(PipelineOptions.NameOf);
        foreach (var denied in deniedNames.DistinctBy(name => OptionCatalog.SynonymsOf(name)[0]))
        {
            CheckDenied(denied);
        }

        TestMode = Switch("test_mode");
        LogLevel = ReadLevel();
        Streaming = new StreamingSettings
        {
            RealTime = Switch("streaming"),
            BatchInterval = TimeSpan.FromMilliseconds(Number("batch_interval_millis", 1, MaxMillis) ?? 1000),
            MaxRecordsPerBatch = Math.Max(0, Number("max_records_per_batch", long.MinValue, long.MaxValue) ?? 0),
            Timeout = Number("streaming_timeout_ms", long.MinValue, 1L << 42) is >= 0 and var timeout ? TimeSpan.FromMilliseconds(timeout) : null,
            CheckpointDir = Values.GetString("checkpoint_dir"),
            CheckpointInterval = TimeSpan.FromMilliseconds(Math.Max(0, Number("checkpoint_duration_millis", long.MinValue, MaxMillis) ?? 0)),
            KeyGroups = (int?)Number("key_groups", 1, 32768),
        };

        Harness = server.Harness;
        Harness.Parallelism = (int)(Number("harnesses_per_worker", 1, 4096) ?? SdkWorkerParallelism);
        Harness.IdleMillis = Math.Max(0, Number("environment_cache_millis", long.MinValue, long.MaxValue) is <= MaxMillis and var idle ? idle : 0);
        Harness.RetainDockerContainers = Switch("retain_docker_containers");
        Harness.SemiPersistDir = Values.GetString("semi_persist_dir") ?? "";
        Harness.LogLevel = LogLevel;
    }

    /// <summary>Untouched, as harnesses must get them.</summary>
    public Struct Sent { get; }

    public PipelineOptions Values { get; }

    public IReadOnlyList<string> Problems => _problems;

    public bool TestMode { get; }

    /// <summary>The client itself runs the harness. Only Python and TypeScript say so.</summary>
    public bool IsLoopback => string.Equals(Values.GetString("environment_type"), "LOOPBACK", StringComparison.OrdinalIgnoreCase);

    public Severity LogLevel { get; }

    public StreamingSettings Streaming { get; }

    public HarnessSettings Harness { get; }

    /// <summary>0 if it is not set.</summary>
    public long SdkWorkerParallelism { get; }

    /// <returns>Null if no SDK has a level of this name or number.</returns>
    public static Severity? ParseLevel(string text) => text.Trim().ToLowerInvariant() switch
    {
        "trace" or "notset" or "0" => Severity.Trace,
        "debug" or "10" => Severity.Debug,
        "info" or "20" => Severity.Info,
        "notice" => Severity.Notice,
        "warn" or "warning" or "30" => Severity.Warn,
        "error" or "40" => Severity.Error,
        "critical" or "fatal" or "off" or "50" => Severity.Critical,
        _ => null,
    };

    /// <summary>Whether the option has a value that an SDK would not send unasked.</summary>
    public bool IsChosen(string name) => Values.GetString(name) is { } text && !Same(text, OptionCatalog.DefaultOf(name));

    private static bool Same(string text, string? initial) =>
        text.Equals(initial, StringComparison.OrdinalIgnoreCase)
        || (initial is "true" or "false" && PipelineOptions.ParseBool(text) == (initial == "true"))
        || (PipelineOptions.ParseLong(text) is { } number && number == PipelineOptions.ParseLong(initial ?? ""));

    /// <summary>A denied option cannot be had under another name.</summary>
    private void CheckDenied(string denied)
    {
        foreach (var name in OptionCatalog.SynonymsOf(denied).Where(IsChosen))
        {
            // Python sends this whether or not the user chose it.
            if (name == "sdk_worker_parallelism" && SdkWorkerParallelism == 0)
            {
                continue;
            }

            var synonym = name == denied ? "" : $", which does what {denied} does";
            _problems.Add($"This server does not allow the pipeline option {name}{synonym} ({Flags.DenyOption}).");
        }

        var sparkKeys = Values.GetList("spark_conf", splitAtCommas: false).Select(entry => entry.Split('=')[0].Trim());
        if (OptionCatalog.SynonymsOf(denied).Contains("spark_master") && sparkKeys.Contains("spark.master"))
        {
            _problems.Add($"This server does not allow spark.master in spark_conf, which does what {denied} does ({Flags.DenyOption}).");
        }
    }

    private void Check(PipelineOption option)
    {
        try
        {
            // The name of an option with no effect may be in use for something of the user's own.
            _ = option.Effect == Effect.None ? null : option.Type switch
            {
                OptionType.Boolean => (object?)Values.GetBool(option.Name),
                OptionType.Integer => Values.GetLong(option.Name),
                _ => null,
            };
        }
        catch (FormatException error)
        {
            _problems.Add(error.Message);
        }
    }

    private bool Switch(string name) => PipelineOptions.ParseBool(Values.GetString(name) ?? "") ?? false;

    private long? Number(string name, long least, long most)
    {
        var number = PipelineOptions.ParseLong(Values.GetString(name) ?? "");
        if (number < least || number > most)
        {
            _problems.Add($"The pipeline option {name} must be {(number < least ? $"at least {least}" : $"at most {most}")}, not {number}.");
            return null;
        }

        return number;
    }

    // Python alone sends this option as a string, and sends "1" whether or not the user chose it.
    private long ReadSdkWorkerParallelism() =>
        Sent.Fields.GetValueOrDefault(PipelineOptions.Key("sdk_worker_parallelism")) is { StringValue: "1" }
            ? 0
            : Math.Max(0, Number("sdk_worker_parallelism", long.MinValue, 4096) ?? 0);

    private Severity ReadLevel()
    {
        // The SDK's own option may hold a level that only the SDK knows.
        var own = Values.GetString("job_log_level");
        var text = own ?? Values.GetString("default_sdk_harness_log_level") ?? "info";
        var level = ParseLevel(text);
        if (level is null && own is not null)
        {
            _problems.Add($"The pipeline option job_log_level must be debug, info, warning or error, not '{own}'.");
        }

        return level ?? Severity.Info;
    }
}
