using Google.Protobuf.WellKnownTypes;
using JobServer.Configuration;
using JobServer.Execution;
using JobServer.Execution.Updating;
using JobServer.Model;
using JobServer.Protocol;
using OptionType = JobServer.Protocol.Jobs.PipelineOptionType.Types.Enum;

namespace JobServer.Options;

/// <summary>
/// What a job's pipeline options mean to the server. Bad values do not throw: they are gathered in <see cref="Problems"/>, so that
/// one refusal at submission can name them all.
/// </summary>
internal sealed class JobOptions
{
    // .NET's timers count milliseconds in 31 bits.
    private const long MaxTimerMillis = int.MaxValue;

    // About 139 years, which can be added to any present date.
    private const long MaxStreamingTimeoutMillis = 1L << 42;
    private const long DefaultBatchIntervalMillis = 1000;
    private const long DefaultRetryDelayMillis = 1000;
    private const int MaxKeyGroups = 32768;
    private const int MaxHarnessesPerWorker = 4096;

    private readonly List<string> _problems = [];

    public JobOptions(Struct sent, ServerSettings server)
    {
        Sent = sent;
        Values = new PipelineOptions(sent);
        foreach (var option in OptionCatalog.All)
        {
            CheckType(option);
        }

        SdkWorkerParallelism = ReadSdkWorkerParallelism();
        var deniedNames = server.Get(Flags.DenyOption).Select(PipelineOptions.NameOf);
        foreach (var denied in deniedNames.DistinctBy(name => OptionCatalog.SynonymsOf(name)[0]))
        {
            CheckDenied(denied);
        }

        TestMode = ReadSwitch("test_mode");
        LogLevel = ReadLevel();
        Streaming = ReadStreamingSettings();
        Restore = RestoreOptions.Read(Values, server, _problems);
        Update = ReadSwitch("update");
        Harness = ReadHarnessSettings(server);
        MaxBundleSize = Math.Max(0, ReadNumber("max_bundle_size") ?? 0);
        MaxBundleTimeMillis = ReadMaxBundleTimeMillis();
    }

    /// <summary>The options as the SDK sent them, which is how harnesses must get them.</summary>
    public Struct Sent { get; }

    public PipelineOptions Values { get; }

    public IReadOnlyList<string> Problems => _problems;

    public bool TestMode { get; }

    /// <summary>Whether the client itself runs the harness. Only Python and TypeScript send this option.</summary>
    public bool IsLoopback => string.Equals(Values.GetString("environment_type"), "LOOPBACK", StringComparison.OrdinalIgnoreCase);

    public Severity LogLevel { get; }

    public StreamingSettings Streaming { get; }

    public RestoreSettings Restore { get; }

    /// <summary>Whether the job replaces the running one that has its name.</summary>
    public bool Update { get; }

    public HarnessSettings Harness { get; }

    /// <summary>0 is no limit.</summary>
    public long MaxBundleSize { get; }

    /// <summary>0 is no limit.</summary>
    public long MaxBundleTimeMillis { get; }

    /// <summary>0 if it is not set.</summary>
    public long SdkWorkerParallelism { get; }

    /// <summary>Reads the level names of all SDKs, and the numbers of Python's logging module.</summary>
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
    public bool IsChosen(string name) => Values.GetString(name) is { } text && !MeansDefault(text, OptionCatalog.DefaultOf(name));

    /// <summary>SDKs write one value in several ways, such as <c>False</c> for <c>false</c> and <c>-1.0</c> for <c>-1</c>.</summary>
    private static bool MeansDefault(string text, string? defaultText)
    {
        if (text.Equals(defaultText, StringComparison.OrdinalIgnoreCase))
        {
            return true;
        }

        if (defaultText is "true" or "false")
        {
            return PipelineOptions.ParseBool(text) == (defaultText == "true");
        }

        return PipelineOptions.ParseLong(text) is { } number && number == PipelineOptions.ParseLong(defaultText ?? "");
    }

    /// <summary>Refuses the option and its synonyms, so that a job cannot get round the rule with another name.</summary>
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

    private void CheckType(PipelineOption option)
    {
        // The name of an option with no effect may be in use for something of the user's own.
        if (option.Effect == OptionEffect.None)
        {
            return;
        }

        try
        {
            if (option.Type == OptionType.Boolean)
            {
                _ = Values.GetBool(option.Name);
            }
            else if (option.Type == OptionType.Integer)
            {
                _ = Values.GetLong(option.Name);
            }
        }
        catch (FormatException e)
        {
            _problems.Add(e.Message);
        }
    }

    /// <summary>Beam's Spark runner uses -1 for "no limit", so any negative number means that here.</summary>
    private StreamingSettings ReadStreamingSettings()
    {
        var batchIntervalMillis = ReadNumber("batch_interval_millis", min: 1, max: MaxTimerMillis) ?? DefaultBatchIntervalMillis;
        var maxRecordsPerBatch = ReadNumber("max_records_per_batch") ?? 0;
        var timeoutMillis = ReadNumber("streaming_timeout_ms", max: MaxStreamingTimeoutMillis) ?? -1;
        var checkpointIntervalMillis = ReadNumber("checkpoint_duration_millis", max: MaxTimerMillis) ?? 0;
        var maxRetries = ReadNumber("number_of_execution_retries", max: int.MaxValue) ?? -1;
        var retryDelayMillis = ReadNumber("execution_retry_delay", max: MaxTimerMillis) ?? -1;
        return new StreamingSettings
        {
            RealTime = ReadSwitch("streaming"),
            BatchInterval = TimeSpan.FromMilliseconds(batchIntervalMillis),
            MaxRecordsPerBatch = Math.Max(0, maxRecordsPerBatch),
            Timeout = timeoutMillis >= 0 ? TimeSpan.FromMilliseconds(timeoutMillis) : null,
            CheckpointDir = Values.GetString("checkpoint_dir"),
            CheckpointInterval = TimeSpan.FromMilliseconds(Math.Max(0, checkpointIntervalMillis)),
            MaxRetries = maxRetries >= 0 ? (int)maxRetries : null,
            RetryDelay = TimeSpan.FromMilliseconds(retryDelayMillis >= 0 ? retryDelayMillis : DefaultRetryDelayMillis),
            KeyGroups = (int?)ReadNumber("key_groups", min: 1, max: MaxKeyGroups),
        };
    }

    private long ReadMaxBundleTimeMillis()
    {
        var name = IsChosen("max_bundle_time_millis") ? "max_bundle_time_millis" : "max_bundle_time_mills";
        return Math.Max(0, ReadNumber(name, max: MaxTimerMillis) ?? 0);
    }

    /// <summary>Adds the job's part to the operator's part.</summary>
    private HarnessSettings ReadHarnessSettings(ServerSettings server)
    {
        var harness = server.Harness;
        harness.Parallelism = (int)(ReadNumber("harnesses_per_worker", min: 1, max: MaxHarnessesPerWorker) ?? SdkWorkerParallelism);

        // 0 keeps a harness until the job ends, which is also what a time too long for a timer comes to.
        var idleMillis = ReadNumber("environment_cache_millis") ?? 0;
        harness.IdleMillis = idleMillis is > 0 and <= MaxTimerMillis ? idleMillis : 0;
        harness.RetainDockerContainers = ReadSwitch("retain_docker_containers");
        harness.SemiPersistDir = Values.GetString("semi_persist_dir") ?? "";
        harness.LogLevel = LogLevel;
        harness.PoolIsInClient = IsLoopback || Values.GetString("default_environment_type") == "LOOPBACK";
        return harness;
    }

    private bool ReadSwitch(string name) => PipelineOptions.ParseBool(Values.GetString(name) ?? "") ?? false;

    /// <returns>Null if it is absent or bad. <see cref="CheckType"/> has reported one that is no number at all.</returns>
    private long? ReadNumber(string name, long min = long.MinValue, long max = long.MaxValue)
    {
        var number = PipelineOptions.ParseLong(Values.GetString(name) ?? "");
        if (number < min || number > max)
        {
            var bound = number < min ? $"at least {min}" : $"at most {max}";
            _problems.Add($"The pipeline option {name} must be {bound}, not {number}.");
            return null;
        }

        return number;
    }

    private long ReadSdkWorkerParallelism()
    {
        // Python alone sends this option as a string, and sends "1" whether or not the user chose it.
        if (Sent.Fields.GetValueOrDefault(PipelineOptions.Key("sdk_worker_parallelism")) is { StringValue: "1" })
        {
            return 0;
        }

        return Math.Max(0, ReadNumber("sdk_worker_parallelism", max: MaxHarnessesPerWorker) ?? 0);
    }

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
