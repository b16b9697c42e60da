using Google.Protobuf.WellKnownTypes;
using JobServer.Configuration;
using JobServer.Execution;
using JobServer.Model;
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

        _problems.AddRange(server.Get(Flags.DenyOption).Select(PipelineOptions.NameOf).Where(IsChosen)
            .Select(name => $"This server does not allow the pipeline option {name} ({Flags.DenyOption})."));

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
        Harness.Parallelism = (int)(Number("harnesses_per_worker", 1, 4096) ?? SdkWorkerParallelism());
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

    /// <summary>One for each option that the user set in vain.</summary>
    public IEnumerable<string> Warnings(bool onSpark)
    {
        foreach (var option in OptionCatalog.All.Where(option => IsChosen(option.Name)))
        {
            if (option.Effect == Effect.None)
            {
                yield return $"The option {option.Name} has no effect here. {option.Description}";
            }
            else if (option.Effect == Effect.OnSpark && !onSpark)
            {
                yield return $"The option {option.Name} has no effect, as this job runs on the embedded engine and not on Spark.";
            }
        }

        // Most unknown options are the user's own. Only one that is a slip away from a long name of ours is worth a word.
        foreach (var name in Values.Names.Where(name => name.Length is >= 10 and < 50 && OptionCatalog.All.All(option => option.Name != name)))
        {
            if (OptionCatalog.All.FirstOrDefault(option => option.Effect != Effect.None && Spelling.Distance(name, option.Name) == 1) is { } near)
            {
                yield return $"The option {name} means nothing to the server. Did you mean {near.Name}?";
            }
        }
    }

    private static bool Same(string text, string? initial) =>
        text.Equals(initial, StringComparison.OrdinalIgnoreCase)
        || (initial is "true" or "false" && PipelineOptions.ParseBool(text) == (initial == "true"))
        || (PipelineOptions.ParseLong(text) is { } number && number == PipelineOptions.ParseLong(initial ?? ""));

    private bool IsChosen(string name) =>
        Values.GetString(name) is { } text && !Same(text, OptionCatalog.All.FirstOrDefault(option => option.Name == name)?.Default);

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
    private long SdkWorkerParallelism() =>
        Sent.Fields.GetValueOrDefault(PipelineOptions.Key("sdk_worker_parallelism")) is { StringValue: "1" }
            ? 0
            : Math.Max(0, Number("sdk_worker_parallelism", long.MinValue, 4096) ?? 0);

    private Severity ReadLevel()
    {
        // The SDK's own option may hold a level that only the SDK knows.
        var own = Values.GetString("job_log_level");
        var text = own ?? Values.GetString("default_sdk_harness_log_level") ?? "info";
        Severity? level = text.Trim().ToLowerInvariant() switch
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
        if (level is null && own is not null)
        {
            _problems.Add($"The pipeline option job_log_level must be debug, info, warning or error, not '{own}'.");
        }

        return level ?? Severity.Info;
    }
}
