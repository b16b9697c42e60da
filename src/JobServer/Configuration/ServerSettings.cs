using JobServer.Planning;
using JobServer.Protocol;
using JobServer.Spark.Engine;

namespace JobServer.Configuration;

/// <summary>
/// The value of every flag: from the command line, else the environment, else its default. Once the server has started nothing
/// changes it, so any thread may read it.
/// </summary>
internal sealed class ServerSettings
{
    private readonly Dictionary<string, object?> _values = [];
    private readonly HashSet<string> _explicitlySet = [];

    /// <param name="given">The values that the command line has for a flag.</param>
    /// <param name="environment">The value of an environment variable.</param>
    /// <exception cref="StartupException">With every bad value.</exception>
    public ServerSettings(Func<Flag, IReadOnlyList<string>> given, Func<string, string?> environment)
    {
        var problems = new List<string>();
        foreach (var flag in Flags.All)
        {
            Read(flag, given(flag), environment, problems);
        }

        CheckTlsFlags(problems);
        if (problems.Count > 0)
        {
            throw StartupException.Usage(string.Join('\n', problems));
        }
    }

    /// <summary>Bytes of memory for the embedded engine's data.</summary>
    public long MemoryLimit => Get(Flags.MemoryLimit) ?? MachineMemory() / 4;

    /// <summary>The embedded engine's task slots. A master such as <c>local[3]</c> gives their number too.</summary>
    public int Slots
    {
        get
        {
            var byDefault = EngineChoice.LocalSlots(Get(Flags.SparkMasterUrl)) ?? Environment.ProcessorCount;
            return Get(Flags.Slots) ?? Math.Min(byDefault, Flags.MaxSlots);
        }
    }

    public PlannerLimits PlannerLimits => new()
    {
        MaxTransformDepth = Get(Flags.MaxTransformDepth),
        MaxCoderDepth = Get(Flags.MaxCoderDepth),
    };

    public FnApiSettings FnApi => new()
    {
        BindHost = Get(Flags.FnApiHost) ?? "",
        AdvertisedHost = Get(Flags.FnApiAdvertisedHost) ?? "",
        FirstPort = Get(Flags.FnApiPorts).First,
        LastPort = Get(Flags.FnApiPorts).Last,
    };

    /// <summary>The operator's part of a job's harness settings.</summary>
    public HarnessSettings Harness => new()
    {
        ConnectTimeoutMillis = (long)Get(Flags.HarnessTimeout).TotalMilliseconds,
        DockerCommand = Get(Flags.DockerCommand),
        DockerMounts = { Get(Flags.DockerMount) },
        DockerRunOptions = { Get(Flags.DockerRunOption) },
    };

    public SparkSettings Spark => new()
    {
        Master = Get(Flags.SparkMasterUrl),
        SparkHome = Get(Flags.SparkHome),
        DeployMode = Get(Flags.DeployMode),
        Queue = Get(Flags.Queue),
        Conf = SparkConf(),
        Files = Get(Flags.Files),
        Archives = Get(Flags.Archives),
        Jars = Get(Flags.Jars),
        WorkerMemory = Get(Flags.MemoryLimit),
        FnApi = FnApi,
        CallbackHost = Get(Flags.DriverCallbackHost),
        CallbackPort = Get(Flags.DriverCallbackPort),
        IdleTimeout = Get(Flags.SparkIdleTimeout),
        StartTimeout = Get(Flags.SparkStartTimeout),
    };

    public T Get<T>(Flag<T> flag) => (T)_values[flag.Name]!;

    /// <summary>Whether the operator chose the value, on the command line or in the environment.</summary>
    public bool IsSet(Flag flag) => _explicitlySet.Contains(flag.Name);

    /// <summary>Replaces a flag's default, unless the operator chose a value.</summary>
    public void SetDefault<T>(Flag<T> flag, T value)
    {
        if (!IsSet(flag))
        {
            _values[flag.Name] = value;
        }
    }

    // For a service named beam-job-server-ui, Kubernetes sets BEAM_JOB_SERVER_UI_PORT=tcp://ADDRESS:PORT in every pod.
    private static bool IsKubernetesLink(string text) => text.StartsWith("tcp://", StringComparison.Ordinal);

    private static long MachineMemory()
    {
        // In a container, the runtime reports its heap limit, which is three quarters of the container's.
        var available = GC.GetGCMemoryInfo().TotalAvailableMemoryBytes;
        var limited = GC.GetConfigurationVariables().TryGetValue("GCHeapHardLimit", out var limit) && limit is long and > 0;
        return limited ? available / 3 * 4 : available;
    }

    private void Read(Flag flag, IReadOnlyList<string> given, Func<string, string?> environment, List<string> problems)
    {
        // An empty value counts as none, because it is what an unset variable in a script or a manifest gives.
        var texts = given.Where(text => text.Length > 0).ToList();
        var source = flag.ToString();
        if (texts.Count == 0 && environment(flag.Variable) is { Length: > 0 } variable && !IsKubernetesLink(variable))
        {
            texts.Add(variable);
            source = $"{flag.Variable} ({flag})";
        }

        try
        {
            _values[flag.Name] = flag.Parse(texts);
        }
        catch (FormatException e)
        {
            problems.Add($"{source} takes {e.Message}.");
            return;
        }

        if (texts.Count > 0)
        {
            _explicitlySet.Add(flag.Name);
        }
    }

    private void CheckTlsFlags(List<string> problems)
    {
        // A certificate that could not be read has no value, and has been reported already.
        var certificateWasGiven = IsSet(Flags.TlsCert) || !_values.ContainsKey(Flags.TlsCert.Name);
        if (certificateWasGiven)
        {
            return;
        }

        Flag[] dependents = [Flags.TlsKey, Flags.TlsClientCa];
        foreach (var flag in dependents.Where(IsSet))
        {
            problems.Add($"{flag} needs {Flags.TlsCert}.");
        }
    }

    /// <summary>If a key is repeated, its last value counts, as with spark-submit.</summary>
    private Dictionary<string, string> SparkConf()
    {
        var conf = new Dictionary<string, string>();
        foreach (var (key, value) in Get(Flags.Conf))
        {
            conf[key] = value;
        }

        return conf;
    }
}
