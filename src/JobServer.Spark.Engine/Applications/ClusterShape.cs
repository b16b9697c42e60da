using System.Globalization;
using System.Numerics;
using System.Text.RegularExpressions;
using JobServer.Model.Plans;
using JobServer.Protocol;
using JobServer.Protocol.Bridge;
using JobServer.Spark.Bridge;

namespace JobServer.Spark.Engine.Applications;

/// <summary>Works out, from the settings that a driver has, what to add to them and how large the cluster and its workers are.</summary>
internal sealed partial class ClusterShape
{


    private const string Plugin = "jobserver.bridge.BridgePlugin";
    private const string SparksRedaction = "(?i)secret|password|token|access[.]?key";
    private const long Mebibyte = 1 << 20;
    private const long MinBudget = 32 * Mebibyte;

    // What the overhead holds beside the worker's data: the JVM outside its heap, the worker's own code, and the SDK.
    private const long JvmShare = 256 * Mebibyte;
    private const long WorkerShare = 96 * Mebibyte;
    private const long HarnessShare = 512 * Mebibyte;

    private static readonly Dictionary<string, string> Defaults = new()
    {
        // Records are byte arrays that the worker has compressed already.
        ["spark.serializer"] = "org.apache.spark.serializer.KryoSerializer",
        ["spark.shuffle.compress"] = "false",

        // A task prefers the executor that has its state, but fetching that is quicker than waiting.
        ["spark.locality.wait"] = "0",
        ["spark.scheduler.mode"] = "FAIR",
        ["spark.cleaner.periodicGC.interval"] = "5min",
        ["spark.ui.showConsoleProgress"] = "false",
    };

    private readonly IReadOnlyDictionary<string, string> conf;
    private readonly int coresPerTask;

    /// <param name="conf">The values of <see cref="Keys"/>, where they are set, and what the coordinator is about to set.</param>
    /// <param name="fixedAlready">The context exists, so nothing can be added.</param>
    public ClusterShape(IReadOnlyDictionary<string, string> conf, bool fixedAlready, long? workerMemory, FnApiSettings fnApi)
    {
        this.conf = conf;
        Master = conf.GetValueOrDefault("spark.master", "local[*]");
        coresPerTask = Number("spark.task.cpus") ?? 1;
        var contained = Master == "yarn" || Master.StartsWith("k8s:", StringComparison.Ordinal) || Master.StartsWith("mesos:", StringComparison.Ordinal);
        Setup = new WorkerSetup
        {
            Cores = EngineChoice.LocalSlots(Master) ?? Number("spark.executor.cores") ?? (contained ? 1 : 0),
            CoresPerTask = coresPerTask,
            MemoryLimit = workerMemory ?? 0,
            FnApi = fnApi,
        };

        Additions = Defaults.Where(pair => !conf.ContainsKey(pair.Key)).ToDictionary();
        Additions["spark.kryo.registrationRequired"] = "false";
        Additions["spark.plugins"] = string.Join(',', conf.GetValueOrDefault("spark.plugins", "")
            .Split(',', StringSplitOptions.RemoveEmptyEntries | StringSplitOptions.TrimEntries).Append(Plugin).Distinct());

        // Spark's own pattern lets some secrets, such as Azure's account keys, into its UI and event log.
        if (conf.Where(pair => SubmitArguments.IsSecret(pair.Key, pair.Value)).Select(pair => $@"|\Q{pair.Key}\E").ToList() is { Count: > 0 } secrets)
        {
            Additions["spark.redaction.regex"] = conf.GetValueOrDefault("spark.redaction.regex", SparksRedaction) + string.Concat(secrets);
        }

        if (contained || (!IsLocal && conf.ContainsKey("spark.executor.memoryOverhead")))
        {
            FitMemory(fixedAlready, workerMemory);
        }
    }

    public static IReadOnlyList<string> Keys { get; } =
    [
        .. Defaults.Keys, "spark.master", "spark.plugins", "spark.redaction.regex", "spark.task.cpus", "spark.cores.max",
        "spark.executor.cores", "spark.executor.instances", "spark.executor.memory",
        "spark.executor.memoryOverhead", "spark.yarn.executor.memoryOverhead", "spark.executor.minMemoryOverhead",
        "spark.executor.memoryOverheadFactor", "spark.kubernetes.memoryOverheadFactor",
        "spark.dynamicAllocation.enabled", "spark.dynamicAllocation.maxExecutors",
    ];

    public string Master { get; }

    public bool IsLocal => EngineChoice.IsLocal(Master);

    /// <summary>Spark gives each task one attempt under <c>local[N]</c>, whatever its settings say.</summary>
    public bool NeverRetries => IsLocal && !Master.Contains(',', StringComparison.Ordinal);

    public WorkerSetup Setup { get; }

    public Dictionary<string, string> Additions { get; }

    /// <summary>For each job's messages.</summary>
    public string? Warning { get; private set; }

    /// <summary>How many tasks the cluster can run at once, or may grow to.</summary>
    /// <param name="parallelism">Spark's, which counts only the executors that have registered.</param>
    public int Slots(int parallelism)
    {
        long cores = Math.Max(1, Setup.Cores);
        var dynamic = bool.TryParse(conf.GetValueOrDefault("spark.dynamicAllocation.enabled"), out var enabled) && enabled;
        var planned = dynamic
            ? Math.Min(2048, Number("spark.dynamicAllocation.maxExecutors") * cores ?? Math.Max(64, 2L * parallelism))
            : Number("spark.executor.instances") * cores ?? Number("spark.cores.max") ?? 0;
        planned = IsLocal ? 0 : Math.Min(planned, Number("spark.cores.max") ?? int.MaxValue);
        return (int)Math.Max(1, Math.Max(planned, parallelism) / coresPerTask);
    }

    public int KeyGroups(int parallelism) => (int)BitOperations.RoundUpToPowerOf2((uint)Math.Clamp(2L * Slots(parallelism), 128, 1024));

    [GeneratedRegex(@"^\s*([0-9]{1,15})([kmgt]?)(b?)\s*$", RegexOptions.IgnoreCase)]
    private static partial Regex SizeText();

    private void FitMemory(bool fixedAlready, long? workerMemory)
    {
        var slots = Math.Max(1, Setup.Cores / coresPerTask);
        var heap = Size("spark.executor.memory") ?? 1024 * Mebibyte;
        var factor = Fraction("spark.executor.memoryOverheadFactor");

        // In cluster mode, spark-submit itself fills in Kubernetes' older factor, as 0.1.
        factor ??= Fraction("spark.kubernetes.memoryOverheadFactor") is { } older and not 0.1 ? older : null;
        var standard = Math.Max(Size("spark.executor.minMemoryOverhead") ?? 384 * Mebibyte, (long)(heap * (factor ?? 0.1)));
        var overhead = Size("spark.executor.memoryOverhead") ?? Size("spark.yarn.executor.memoryOverhead") ?? (factor is not null || fixedAlready ? standard : null);
        if (overhead is null)
        {
            Setup.MemoryLimit = workerMemory ?? slots * WorkerMemory.DefaultBytesPerSlot;
            Additions["spark.executor.memoryOverhead"] = $"{(standard + WorkerShare + Setup.MemoryLimit + (slots * HarnessShare)) / Mebibyte}m";
            return;
        }

        // Unless the operator says otherwise, the harnesses get two parts to the worker's one.
        var room = overhead.Value - JvmShare - WorkerShare;
        Setup.MemoryLimit = Math.Max(Math.Min(MinBudget, workerMemory ?? MinBudget), Math.Min(workerMemory ?? room / 3, room));
        if (Setup.MemoryLimit < (workerMemory ?? MinBudget + 1))
        {
            Warning = $"The executors' memory overhead is {overhead / Mebibyte} MiB, which holds the Beam worker and the SDK's harnesses too, "
                + $"so the worker keeps only {Setup.MemoryLimit / Mebibyte} MiB of data in memory. Raise spark.executor.memoryOverhead.";
        }
    }

    private int? Number(string key) => int.TryParse(conf.GetValueOrDefault(key), CultureInfo.InvariantCulture, out var number) && number > 0 ? number : null;

    private double? Fraction(string key) => double.TryParse(conf.GetValueOrDefault(key), CultureInfo.InvariantCulture, out var number) ? number : null;

    // A bare number is in mebibytes for these settings. Spark itself refuses what cannot be read.
    private long? Size(string key) => SizeText().Match(conf.GetValueOrDefault(key, "").ToLowerInvariant()) is { Success: true } size
        ? long.Parse(size.Groups[1].Value, CultureInfo.InvariantCulture) << size.Groups[2].Value switch
        {
            "k" => 10,
            "g" => 30,
            "t" => 40,
            "" when size.Groups[3].Length > 0 => 0,
            _ => 20,
        }
        : null;
}
