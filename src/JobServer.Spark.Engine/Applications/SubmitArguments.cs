using System.Text.RegularExpressions;
using JobServer.Model;
using JobServer.Spark.Bridge.Stores;

namespace JobServer.Spark.Engine.Applications;

/// <summary>What a job asks of <c>spark-submit</c>. Jobs with the same <see cref="Key"/> share an application.</summary>
internal sealed partial class SubmitArguments
{
    private const string MainClass = "jobserver.bridge.ServerDriver";

    private readonly SortedDictionary<string, string> conf = new(StringComparer.Ordinal);
    private readonly List<string> flags = [];
    private readonly List<string> files;

    /// <exception cref="FailureException">The master or the deploy mode makes no sense.</exception>
    public SubmitArguments(SparkSettings server, SparkJobOptions job)
    {
        Master = job.MasterOver(server) ?? "local[*]";
        if (EngineChoice.MasterProblem(Master) is { } problem)
        {
            throw FailureException.Fatal(problem);
        }

        Lay(server.Conf);
        Lay(new Dictionary<string, string?> { ["spark.submit.deployMode"] = server.DeployMode, ["spark.yarn.queue"] = server.Queue }.Where(pair => pair.Value is not null)!);
        Lay(job.Conf);
        Take("spark.master");

        // The mode is always stated, as where to listen for the driver depends on it.
        var mode = Take("spark.submit.deployMode")?.ToLowerInvariant() ?? "client";
        InCluster = mode is "client" or "cluster"
            ? mode == "cluster" && !Master.StartsWith("local", StringComparison.Ordinal)
            : throw FailureException.Fatal($"The deploy mode must be client or cluster, not '{mode}'.");
        switch (InCluster ? Master.Split(':')[0] : null)
        {
            case "yarn":
                // A second driver would have no ticket.
                conf.TryAdd("spark.yarn.maxAppAttempts", "1");
                break;
            case "spark":
                conf.TryAdd("spark.standalone.submit.waitAppCompletion", "true");
                break;
            case "k8s":
                SubmitOutlastsDriver = conf.TryAdd("spark.kubernetes.submission.waitAppCompletion", "true");
                break;
        }

        StagedJar = Take("spark.beam.bridgeJar");
        Flag("--master", Master);
        Flag("--deploy-mode", InCluster ? "cluster" : "client");
        Flag("--name", Take("spark.app.name") ?? "beam-job-server");
        Flag("--queue", Take("spark.yarn.queue"));
        Flag("--jars", string.Join(',', Merge(server.Jars, "spark.jars")));
        Flag("--archives", string.Join(',', Merge(server.Archives, "spark.archives")));

        // The SDK stages these for its harnesses. Those that Spark can read from here reach the executors' folders too.
        var staged = job.FilesToStage.Where(file => File.Exists(file) || StoreAddress.Parse(file).IsHadoop);
        files = Merge(server.Files, "spark.files");
        files.AddRange([.. staged.DistinctBy(Path.GetFileName).ExceptBy(files.Select(Path.GetFileName), Path.GetFileName)]);
        Secrets = conf.Where(pair => IsSecret(pair.Key, pair.Value)).ToDictionary();
        Key = string.Join('\0', [StagedJar ?? "", .. flags, .. files, .. conf.Select(pair => $"{pair.Key}={pair.Value}")]);
    }

    public string Master { get; }

    /// <summary>The driver runs on some host of the cluster, and not beside the server.</summary>
    public bool InCluster { get; }

    /// <summary>A worker of a standalone cluster starts the driver, and gives it the environment of <c>spark-submit</c>.</summary>
    public bool InStandaloneCluster => InCluster && Master.StartsWith("spark:", StringComparison.Ordinal);

    /// <summary>Once <c>spark-submit</c> has ended, with whatever status, no driver will come.</summary>
    public bool SubmitOutlastsDriver { get; }

    /// <summary>A copy of beam-job-server.jar that the cluster can read, to submit in place of one made here.</summary>
    public string? StagedJar { get; }

    /// <summary>Settings that reach the driver over its connection, because a command line is for all to see.</summary>
    public IReadOnlyDictionary<string, string> Secrets { get; }

    public string Key { get; }

    /// <param name="ticketFile">Shipped to the driver's working folder, if there is one.</param>
    public List<string> Arguments(string jar, string? ticketFile, string host, int port)
    {
        var shipped = string.Join(',', ticketFile is null ? files : [.. files, ticketFile]);
        return
        [
            "--class", MainClass,
            .. flags,
            .. shipped.Length == 0 ? Array.Empty<string>() : ["--files", shipped],
            .. conf.Where(pair => !Secrets.ContainsKey(pair.Key)).SelectMany(pair => new[] { "--conf", $"{pair.Key}={pair.Value}" }),
            jar, host, $"{port}",
        ];
    }

    /// <summary>Kubernetes settings name secrets without holding them, and <c>spark-submit</c> needs those to make the driver's pod.</summary>
    public static bool IsSecret(string key, string value) =>
        SecretNames.MayBeSecret(key) && !NamesOnly().IsMatch(key) && value is not ("true" or "false");

    [GeneratedRegex(@"^spark\.kubernetes\.(.*\.)?(secrets\.|secretKeyRef\.|pullSecrets$|tokenSecret\.|volumes\.|annotation\.|label\.)|(provider|file|path|class|type|endpoint)$|_CREDENTIALS$", RegexOptions.IgnoreCase)]
    private static partial Regex NamesOnly();

    private void Lay(IEnumerable<KeyValuePair<string, string>> settings)
    {
        foreach (var (key, value) in settings)
        {
            conf[key] = value;
        }
    }

    private string? Take(string key) => conf.Remove(key, out var value) && value.Length > 0 ? value : null;

    // A flag would hide the setting of the same meaning, so it takes in that setting's items.
    private List<string> Merge(IEnumerable<string> items, string key) =>
        [.. items.Concat(Take(key)?.Split(',', StringSplitOptions.RemoveEmptyEntries) ?? []).Distinct()];

    private void Flag(string name, string? value) => flags.AddRange(string.IsNullOrEmpty(value) ? [] : [name, value]);
}
