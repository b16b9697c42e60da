using JobServer.Planning;
using JobServer.Protocol;
using JobServer.Spark.Bridge;
using JobServer.Spark.Engine;

namespace JobServer.Configuration;

/// <summary>The value of every flag: from the command line, else the environment, else its default.</summary>
internal sealed class ServerSettings
{
    private readonly Dictionary<string, object?> _values = [];
    private readonly HashSet<string> _chosen = [];

    /// <param name="given">What the command line says for a flag.</param>
    /// <param name="environment">The value of an environment variable.</param>
    /// <exception cref="StartupException">With every bad value.</exception>
    public ServerSettings(Func<Flag, IReadOnlyList<string>> given, Func<string, string?> environment)
    {
        var problems = new List<string>();
        foreach (var flag in Flags.All)
        {
            // An empty value is what an unset variable in a script or a manifest gives.
            var (source, texts) = (flag.ToString(), given(flag).Where(text => text.Length > 0).ToList());
            if (texts.Count == 0 && environment(flag.Variable) is { Length: > 0 } text && !IsKubernetesLink(text))
            {
                (source, texts) = ($"{flag.Variable} ({flag})", [text]);
            }

            try
            {
                _values[flag.Name] = flag.Parse(texts);
                if (texts.Count > 0)
                {
                    _chosen.Add(flag.Name);
                }
            }
            catch (FormatException error)
            {
                problems.Add($"{source} takes {error.Message}.");
            }
        }

        problems.AddRange(new[] { Flags.TlsKey, Flags.TlsClientCa }
            .Where(flag => IsSet(flag) && _values.ContainsKey(Flags.TlsCert.Name) && !IsSet(Flags.TlsCert))
            .Select(flag => $"{flag} needs {Flags.TlsCert}."));
        if (problems.Count > 0)
        {
            throw new StartupException(string.Join('\n', problems)) { IsUsage = true };
        }
    }

    public long MemoryLimit => Get(Flags.MemoryLimit) ?? MachineMemory() / 4;

    public int Slots => Get(Flags.Slots)
        ?? Math.Min(EngineChoice.LocalSlots(Get(Flags.SparkMasterUrl)) ?? Environment.ProcessorCount, 4096);

    public PlannerLimits PlannerLimits => new() { MaxTransformDepth = Get(Flags.MaxTransformDepth), MaxCoderDepth = Get(Flags.MaxCoderDepth) };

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
        Conf = Get(Flags.Conf).GroupBy(pair => pair.Key).ToDictionary(group => group.Key, group => group.Last().Value),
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

    /// <summary>The operator chose the value.</summary>
    public bool IsSet(Flag flag) => _chosen.Contains(flag.Name);

    /// <summary>Replaces a flag's default, unless the operator chose a value.</summary>
    public void SetDefault<T>(Flag<T> flag, T value) => _values[flag.Name] = IsSet(flag) ? _values[flag.Name] : value;

    // For a service named beam-job-server-ui, Kubernetes sets BEAM_JOB_SERVER_UI_PORT=tcp://ADDRESS:PORT in every pod.
    private static bool IsKubernetesLink(string text) => text.StartsWith("tcp://", StringComparison.Ordinal);

    private static long MachineMemory()
    {
        // In a container, the runtime reports its heap limit, which is three quarters of the container's.
        var available = GC.GetGCMemoryInfo().TotalAvailableMemoryBytes;
        var limited = GC.GetConfigurationVariables().TryGetValue("GCHeapHardLimit", out var limit) && limit is long and > 0;
        return limited ? available / 3 * 4 : available;
    }
}
