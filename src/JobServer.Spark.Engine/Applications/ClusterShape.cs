using System.Numerics;
using JobServer.Protocol;
using JobServer.Protocol.Bridge;

namespace JobServer.Spark.Engine.Applications;

/// <summary>
/// Works out, from the settings that a driver has, which settings to add, and how large the cluster and each of its workers are.
/// It does not change once it is made.
/// </summary>
internal sealed class ClusterShape
{
    private const string BridgePlugin = "jobserver.bridge.BridgePlugin";
    private const string SparksRedactionPattern = "(?i)secret|password|token|access[.]?key";

    // With dynamic allocation, the cores that a job plans for. If no setting bounds them, it plans for twice those that it has.
    private const int MaxDynamicCores = 2048;
    private const int MinUnboundedDynamicCores = 64;
    private const long DynamicGrowthFactor = 2;

    private const long KeyGroupsPerSlot = 2;
    private const int MinKeyGroups = 128;
    private const int MaxKeyGroups = 1024;

    private static readonly Dictionary<string, string> Defaults = new()
    {
        // Records are byte arrays, which the worker has compressed already.
        ["spark.serializer"] = "org.apache.spark.serializer.KryoSerializer",
        ["spark.shuffle.compress"] = "false",

        // A stream's task waits briefly for the executor that has its state or its source's connections. No other place is worth a wait.
        ["spark.locality.wait"] = "0",
        ["spark.locality.wait.process"] = "1s",

        // Jobs that share the application each get a pool, so that a large one does not starve the rest.
        ["spark.scheduler.mode"] = "FAIR",

        // The shuffles that Lineage leaves to Spark are removed only when the driver collects garbage.
        ["spark.cleaner.periodicGC.interval"] = "5min",
        ["spark.ui.showConsoleProgress"] = "false",

        // A stream writes about 100 kB of events in each round. A history server can compact only a log that is in parts, and
        // events repeat one another, so they compress well. Both are the defaults from Spark 4 on.
        ["spark.eventLog.rolling.enabled"] = "true",
        ["spark.eventLog.compress"] = "true",
    };

    private readonly SparkConfReader _conf;

    /// <param name="conf">Those of <see cref="Keys"/> that are set, and all that the coordinator is about to set.</param>
    /// <param name="contextExists">If it does, the <see cref="Additions"/> will have no effect.</param>
    /// <param name="workerMemory">The server's <c>--memory-limit</c>, if it was given.</param>
    public ClusterShape(IReadOnlyDictionary<string, string> conf, bool contextExists, long? workerMemory, FnApiSettings fnApi)
    {
        _conf = new SparkConfReader(conf);
        Master = _conf.GetText("spark.master", SparkMasters.Default);
        Additions = ChooseAdditions(conf);

        // A container has one core by default, but a standalone executor takes all that its host has.
        var inContainers = SparkMasters.UsesContainers(Master);
        var defaultCores = inContainers ? 1 : 0;
        Setup = new WorkerSetup
        {
            Cores = SparkMasters.LocalSlots(Master) ?? _conf.GetCount("spark.executor.cores") ?? defaultCores,
            CoresPerTask = _conf.GetCount("spark.task.cpus") ?? 1,
            MemoryLimit = workerMemory ?? 0,
            FnApi = fnApi,
        };

        if (inContainers || (!IsLocal && _conf.Contains(MemoryOverheadPlan.OverheadKey)))
        {
            var slotsPerExecutor = Math.Max(1, Setup.Cores / Setup.CoresPerTask);
            var memory = MemoryOverheadPlan.For(_conf, slotsPerExecutor, contextExists, workerMemory);
            Setup.MemoryLimit = memory.WorkerMemoryLimit;
            Warning = memory.Warning;
            if (memory.OverheadToRequest is not null)
            {
                Additions[MemoryOverheadPlan.OverheadKey] = memory.OverheadToRequest;
            }
        }
    }

    /// <summary>The settings that the driver is asked for: all that this class and <see cref="MemoryOverheadPlan"/> read.</summary>
    public static IReadOnlyList<string> Keys { get; } =
    [
        .. Defaults.Keys, "spark.master", "spark.plugins", "spark.redaction.regex", "spark.task.cpus", "spark.cores.max",
        "spark.executor.cores", "spark.executor.instances", "spark.executor.memory",
        "spark.executor.memoryOverhead", "spark.yarn.executor.memoryOverhead", "spark.executor.minMemoryOverhead",
        "spark.executor.memoryOverheadFactor", "spark.kubernetes.memoryOverheadFactor",
        "spark.dynamicAllocation.enabled", "spark.dynamicAllocation.maxExecutors",
    ];

    public string Master { get; }

    public bool IsLocal => SparkMasters.IsLocal(Master);

    /// <summary>Under <c>local[N]</c> Spark gives each task one attempt, whatever its settings say. <c>local[N,F]</c> gives F.</summary>
    public bool NeverRetries => IsLocal && !Master.Contains(',', StringComparison.Ordinal);

    public WorkerSetup Setup { get; }

    /// <summary>The settings to apply before the SparkContext is made.</summary>
    public Dictionary<string, string> Additions { get; }

    /// <summary>For each job's messages.</summary>
    public string? Warning { get; }

    /// <summary>How many tasks the cluster can run at once, or may grow to run.</summary>
    /// <param name="parallelism">Spark's default parallelism, which counts only the executors that have registered.</param>
    public int Slots(int parallelism)
    {
        long cores = parallelism;
        if (!IsLocal)
        {
            var maxCores = _conf.GetCount("spark.cores.max") ?? int.MaxValue;
            cores = Math.Max(parallelism, Math.Min(PlannedCores(parallelism), maxCores));
        }

        return (int)Math.Max(1, cores / Setup.CoresPerTask);
    }

    public int KeyGroups(int parallelism)
    {
        var wanted = Math.Clamp(KeyGroupsPerSlot * Slots(parallelism), MinKeyGroups, MaxKeyGroups);
        return (int)BitOperations.RoundUpToPowerOf2((uint)wanted);
    }

    private static Dictionary<string, string> ChooseAdditions(IReadOnlyDictionary<string, string> conf)
    {
        var additions = Defaults.Where(setting => !conf.ContainsKey(setting.Key)).ToDictionary();
        if (conf.ContainsKey("spark.locality.wait"))
        {
            // The user's setting stands for every level of locality.
            additions.Remove("spark.locality.wait.process");
        }

        additions["spark.kryo.registrationRequired"] = "false";

        var plugins = conf.GetValueOrDefault("spark.plugins", "")
            .Split(',', StringSplitOptions.RemoveEmptyEntries | StringSplitOptions.TrimEntries);
        additions["spark.plugins"] = string.Join(',', plugins.Append(BridgePlugin).Distinct());

        // Spark's own pattern lets some secrets, such as Azure's account keys, into its UI and its event log.
        var secrets = conf.Where(setting => SubmitArguments.IsSecret(setting.Key, setting.Value)).ToList();
        if (secrets.Count > 0)
        {
            var pattern = conf.GetValueOrDefault("spark.redaction.regex", SparksRedactionPattern);
            additions["spark.redaction.regex"] = pattern + string.Concat(secrets.Select(setting => $@"|\Q{setting.Key}\E"));
        }

        return additions;
    }

    /// <summary>The cores that the settings ask for, or 0 if they do not say.</summary>
    private long PlannedCores(int parallelism)
    {
        long coresPerExecutor = Math.Max(1, Setup.Cores);
        if (_conf.IsTrue("spark.dynamicAllocation.enabled"))
        {
            if (_conf.GetCount("spark.dynamicAllocation.maxExecutors") is { } maxExecutors)
            {
                return Math.Min(maxExecutors * coresPerExecutor, MaxDynamicCores);
            }

            return Math.Clamp(DynamicGrowthFactor * parallelism, MinUnboundedDynamicCores, MaxDynamicCores);
        }

        if (_conf.GetCount("spark.executor.instances") is { } executors)
        {
            return executors * coresPerExecutor;
        }

        return _conf.GetCount("spark.cores.max") ?? 0;
    }
}
