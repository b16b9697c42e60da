using System.Text.RegularExpressions;
using JobServer.Model;

namespace JobServer.Spark.Engine.Applications;

/// <summary>
/// What a job asks of <c>spark-submit</c>: the server's settings, with the job's options laid over them. Jobs with the same
/// <see cref="Key"/> share an application. It does not change once it is made.
/// </summary>
internal sealed partial class SubmitArguments
{
    private const string MainClass = "jobserver.bridge.ServerDriver";
    private const string DeployModeKey = "spark.submit.deployMode";
    private const string QueueKey = "spark.yarn.queue";

    // Sorted, so that the order in which settings were given makes no difference to the key.
    private readonly SortedDictionary<string, string> _conf = new(StringComparer.Ordinal);
    private readonly List<string> _flags = [];
    private readonly List<string> _files;

    /// <exception cref="FailureException">The master or the deploy mode is not one that Spark knows.</exception>
    public SubmitArguments(SparkSettings server, SparkJobOptions job)
    {
        Master = job.ResolveMaster(server) ?? SparkMasters.Default;
        if (EngineChoice.MasterProblem(Master) is { } problem)
        {
            throw FailureException.Fatal(problem);
        }

        MergeConf(server, job);
        InCluster = TakeDeployMode() == "cluster" && !EngineChoice.HasOnlyClientMode(Master);
        if (InCluster)
        {
            AddClusterModeDefaults();
        }

        StagedJar = TakeSetting("spark.beam.bridgeJar");
        AddFlags(server);
        _files = TakeList(server.Files, "spark.files");
        AddStagedFiles(job.FilesToStage);
        Secrets = _conf.Where(setting => IsSecret(setting.Key, setting.Value)).ToDictionary();

        var settings = _conf.Select(setting => $"{setting.Key}={setting.Value}");
        Key = string.Join('\0', [StagedJar ?? "", .. _flags, .. _files, .. settings]);
    }

    public string Master { get; }

    /// <summary>Whether the driver runs on some host of the cluster, and not beside the server.</summary>
    public bool InCluster { get; }

    /// <summary>Whether a standalone worker starts the driver. It passes on the environment of <c>spark-submit</c>.</summary>
    public bool InStandaloneCluster => InCluster && SparkMasters.IsStandalone(Master);

    /// <summary>Whether no driver can come once <c>spark-submit</c> has ended, whatever its exit status.</summary>
    public bool SubmitOutlastsDriver { get; private set; }

    /// <summary>A copy of beam-job-server.jar that the cluster can read, to submit in place of one that is made here.</summary>
    public string? StagedJar { get; }

    /// <summary>The settings that go to the driver over its connection, because any user can read a command line.</summary>
    public IReadOnlyDictionary<string, string> Secrets { get; }

    /// <summary>It includes the secrets, so it must not be logged.</summary>
    public string Key { get; }

    public static bool IsSecret(string key, string value) =>
        SecretNames.MayBeSecret(key) && !OnlyNamesASecret().IsMatch(key) && value is not ("true" or "false");

    /// <param name="secretFile">A file to ship to the driver's working folder, or null.</param>
    /// <param name="host">The name by which the driver is to reach the server.</param>
    public List<string> ToCommandLine(string jar, string? secretFile, string host, int port)
    {
        List<string> arguments = ["--class", MainClass, .. _flags];
        var files = new List<string>(_files);
        if (secretFile is not null)
        {
            files.Add(secretFile);
        }

        if (files.Count > 0)
        {
            arguments.AddRange(["--files", string.Join(',', files)]);
        }

        foreach (var (key, value) in _conf)
        {
            if (!Secrets.ContainsKey(key))
            {
                arguments.AddRange(["--conf", $"{key}={value}"]);
            }
        }

        arguments.AddRange([jar, host, $"{port}"]);
        return arguments;
    }

    /// <summary>
    /// Matches the settings that say where a secret is, without holding it. They must stay on the command line, because
    /// <c>spark-submit</c> needs those of Kubernetes to make the driver's pod.
    /// </summary>
    [GeneratedRegex(
        @"^spark\.kubernetes\.(.*\.)?(secrets\.|secretKeyRef\.|pullSecrets$|tokenSecret\.|volumes\.|annotation\.|label\.)"
            + "|(provider|file|path|class|type|endpoint)$"
            + "|_CREDENTIALS$",
        RegexOptions.IgnoreCase)]
    private static partial Regex OnlyNamesASecret();

    /// <summary>The server's other flags win over its <c>--conf</c>, and the job's options win over both.</summary>
    private void MergeConf(SparkSettings server, SparkJobOptions job)
    {
        ApplyConf(server.Conf);
        if (server.DeployMode is not null)
        {
            _conf[DeployModeKey] = server.DeployMode;
        }

        if (server.Queue is not null)
        {
            _conf[QueueKey] = server.Queue;
        }

        ApplyConf(job.Conf);

        // The master has been chosen already, with this setting taken into account.
        _conf.Remove("spark.master");
    }

    private void ApplyConf(IReadOnlyDictionary<string, string> settings)
    {
        foreach (var (key, value) in settings)
        {
            _conf[key] = value;
        }
    }

    private string TakeDeployMode()
    {
        var mode = TakeSetting(DeployModeKey)?.ToLowerInvariant() ?? "client";
        if (mode is not ("client" or "cluster"))
        {
            throw FailureException.Fatal($"The deploy mode must be client or cluster, not '{mode}'.");
        }

        return mode;
    }

    private void AddClusterModeDefaults()
    {
        if (SparkMasters.IsYarn(Master))
        {
            // The driver's secret is good for one connection, so a second attempt could never connect.
            _conf.TryAdd("spark.yarn.maxAppAttempts", "1");
        }
        else if (SparkMasters.IsStandalone(Master))
        {
            _conf.TryAdd("spark.standalone.submit.waitAppCompletion", "true");
        }
        else if (SparkMasters.IsKubernetes(Master))
        {
            SubmitOutlastsDriver = _conf.TryAdd("spark.kubernetes.submission.waitAppCompletion", "true");
        }
    }

    private void AddFlags(SparkSettings server)
    {
        AddFlag("--master", Master);

        // The mode is always stated, and never left to spark-defaults.conf, because it decides where the server listens.
        AddFlag("--deploy-mode", InCluster ? "cluster" : "client");
        AddFlag("--name", TakeSetting("spark.app.name") ?? "beam-job-server");
        AddFlag("--queue", TakeSetting(QueueKey));
        AddFlag("--jars", string.Join(',', TakeList(server.Jars, "spark.jars")));
        AddFlag("--archives", string.Join(',', TakeList(server.Archives, "spark.archives")));
    }

    private void AddFlag(string name, string? value)
    {
        if (!string.IsNullOrEmpty(value))
        {
            _flags.AddRange([name, value]);
        }
    }

    /// <summary>
    /// The SDK stages these files for its harnesses. Those that Spark can read from here are also put in each executor's working
    /// folder, which has room for only one file of each name.
    /// </summary>
    private void AddStagedFiles(IEnumerable<string> filesToStage)
    {
        var names = _files.Select(Path.GetFileName).ToHashSet();
        foreach (var file in filesToStage)
        {
            var isReadable = File.Exists(file) || StoreAddress.Parse(file).IsHadoop;
            if (isReadable && names.Add(Path.GetFileName(file)))
            {
                _files.Add(file);
            }
        }
    }

    /// <summary>Removes a setting that is passed in some other way than by <c>--conf</c>.</summary>
    /// <returns>Null if it is absent or empty.</returns>
    private string? TakeSetting(string key) => _conf.Remove(key, out var value) && value.Length > 0 ? value : null;

    /// <summary>A flag such as <c>--jars</c> would hide the setting of the same meaning, so it gets the items of both.</summary>
    private List<string> TakeList(IEnumerable<string> flagItems, string key)
    {
        var settingItems = (TakeSetting(key) ?? "").Split(',', StringSplitOptions.RemoveEmptyEntries);
        return [.. flagItems.Union(settingItems)];
    }
}
