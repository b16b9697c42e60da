using System.Net;
using JobServer.Spark.Engine;
using static JobServer.Configuration.FlagValues;

namespace JobServer.Configuration;

/// <summary>
/// Every flag of the server. The help text, the environment variables and the test of docs/options.md all come from this table,
/// so a new flag needs only a row here and a row in the manual. <see cref="ServerSettings"/> holds the values.
/// </summary>
internal static class Flags
{
    /// <summary>The most task slots of the embedded engine.</summary>
    public const int MaxSlots = 4096;

    // A pipeline or an element must fit in one array, and so in a little under 2 GiB.
    private const long MaxMessageBytes = 2000 * Mebibyte;

    // Each row adds itself as it is initialized, so this field must come before the rows.
    private static readonly List<Flag> Table = [];

    // Listeners.
    public static readonly Flag<string> JobHost = WithDefault(
        name: "job-host", valueName: "HOST", defaultValue: "localhost", read: Text,
        description: "The address to listen on. 0.0.0.0 is every interface.");

    public static readonly Flag<int> JobPort = WithDefault(
        name: "job-port", valueName: "PORT", defaultValue: "8099", read: Port,
        description: "The port of the Job API. 0 picks a free one.");

    public static readonly Flag<int> ArtifactPort = WithDefault(
        name: "artifact-port", valueName: "PORT", defaultValue: "8098", read: Port,
        description: "The port for staging artifacts. It may be the job port. 0 picks a free one.");

    public static readonly Flag<int> ExpansionPort = WithDefault(
        name: "expansion-port", valueName: "PORT", defaultValue: "8097", read: PortOrOff,
        description: "The port of the expansion service. 0 picks a free one, and -1 turns it off.");

    public static readonly Flag<string?> ExpansionJar = Optional(
        name: "expansion-jar", valueName: "FILE", read: ExistingFile,
        description: "A Java expansion service to run behind the expansion port.");

    public static readonly Flag<string?> UiHost = Optional(
        name: "ui-host", valueName: "HOST", read: Text,
        description: "The address of the web UI. By default the job host.");

    public static readonly Flag<int> UiPort = WithDefault(
        name: "ui-port", valueName: "PORT", defaultValue: "8096", read: PortOrOff,
        description: "The port of the web UI. 0 picks a free one, and -1 turns it off.");

    // Folders and history.
    public static readonly Flag<string?> DataDir = Optional(
        name: "data-dir", valueName: "FOLDER", read: LocalPath,
        description: "Holds the history and running jobs' files. By default ~/.local/state/beam-job-server/JOB_PORT.");

    public static readonly Flag<string?> ArtifactsDir = Optional(
        name: "artifacts-dir", valueName: "FOLDER", read: LocalPath,
        description: "Holds staged artifacts. By default they are in the data folder.");

    public static readonly Flag<bool> CleanArtifactsPerJob = WithDefault(
        name: "clean-artifacts-per-job", valueName: "BOOL", defaultValue: "true", read: Bool,
        description: "Remove a job's artifacts when it ends.");

    public static readonly Flag<int> HistorySize = WithDefault(
        name: "history-size", valueName: "N", defaultValue: "100", read: Number(0),
        description: "How many finished jobs to keep.");

    // Running jobs.
    public static readonly Flag<EngineMode> Engine = WithDefault(
        name: "engine", valueName: "NAME", defaultValue: "auto", read: EngineName,
        description: "embedded or spark. With auto, a job runs on Spark if it has a master.");

    public static readonly Flag<long?> MemoryLimit = Optional<long?>(
        name: "memory-limit", valueName: "SIZE", read: text => Size(8 * Mebibyte)(text),
        description: "Memory for a worker's data; the rest spills to disk. By default a quarter of the machine's or "
            + "container's.");

    public static readonly Flag<int?> Slots = Optional<int?>(
        name: "slots", valueName: "N", read: text => Number(1, MaxSlots)(text),
        description: "How many tasks the embedded engine runs at once. By default one for each processor.");

    public static readonly Flag<TimeSpan> StallWarning = WithDefault(
        name: "stall-warning", valueName: "TIME", defaultValue: "5m", read: Duration,
        description: "A task that makes no progress for this long says where it is. 0 turns that off.");

    public static readonly Flag<TimeSpan> ShutdownTimeout = WithDefault(
        name: "shutdown-timeout", valueName: "TIME", defaultValue: "20s", read: Duration,
        description: "How long streaming jobs get to checkpoint when the server stops.");

    // SDK harnesses.
    public static readonly Flag<string?> FnApiHost = Optional(
        name: "fn-api-host", valueName: "HOST", read: Text,
        description: "The address on which workers listen for SDK harnesses. By default loopback.");

    public static readonly Flag<string?> FnApiAdvertisedHost = Optional(
        name: "fn-api-advertised-host", valueName: "HOST", read: Text,
        description: "The name that harnesses are told to dial.");

    public static readonly Flag<(int First, int Last)> FnApiPorts = WithDefault(
        name: "fn-api-ports", valueName: "FIRST-LAST", defaultValue: "0", read: PortRange,
        description: "The ports on which workers may listen for harnesses. 0 is any.");

    public static readonly Flag<TimeSpan> HarnessTimeout = WithDefault(
        name: "harness-timeout", valueName: "TIME", defaultValue: "10m", read: PositiveDuration,
        description: "A job fails if a harness has not connected by then.");

    public static readonly Flag<string> DockerCommand = WithDefault(
        name: "docker-command", valueName: "COMMAND", defaultValue: "docker", read: Text,
        description: "The program that runs DOCKER environments, such as podman.");

    public static readonly Flag<string[]> DockerMount = Repeatable(
        name: "docker-mount", valueName: "MOUNT", read: Text,
        description: "A mount for DOCKER environments. Repeatable.");

    public static readonly Flag<string[]> DockerRunOption = Repeatable(
        name: "docker-run-option", valueName: "OPTION", read: Text,
        description: "An argument for docker run, such as --gpus=all. Repeatable.");

    // Spark.
    public static readonly Flag<string?> SparkMasterUrl = Optional(
        name: "spark-master-url", valueName: "URL", read: Master,
        description: "local[N], spark://HOST:PORT, yarn, k8s://HOST:PORT or mesos://HOST:PORT.");

    public static readonly Flag<string?> SparkHome = Optional(
        name: "spark-home", valueName: "FOLDER", read: LocalPath,
        description: "Where Spark is. By default SPARK_HOME, the PATH, or an installed pyspark.");

    public static readonly Flag<string?> DeployMode = Optional(
        name: "deploy-mode", valueName: "MODE", read: Choice("client", "cluster"),
        description: "Where Spark's driver runs: client or cluster.");

    public static readonly Flag<string?> Queue = Optional(
        name: "queue", valueName: "NAME", read: Text,
        description: "The YARN queue.");

    public static readonly Flag<KeyValuePair<string, string>[]> Conf = Repeatable(
        name: "conf", valueName: "KEY=VALUE", read: Pair,
        description: "A Spark setting. Repeatable.");

    public static readonly Flag<string[]> Files = CommaList(
        name: "files", valueName: "LIST", read: Text,
        description: "Files for each executor's working folder.");

    public static readonly Flag<string[]> Archives = CommaList(
        name: "archives", valueName: "LIST", read: Text,
        description: "Archives to unpack in each executor's working folder.");

    public static readonly Flag<string[]> Jars = CommaList(
        name: "jars", valueName: "LIST", read: Text,
        description: "Jars for the class paths of the driver and executors.");

    public static readonly Flag<string?> DriverCallbackHost = Optional(
        name: "driver-callback-host", valueName: "HOST", read: Text,
        description: "The name by which a driver in cluster mode dials this server. By default the machine's own.");

    public static readonly Flag<int> DriverCallbackPort = WithDefault(
        name: "driver-callback-port", valueName: "PORT", defaultValue: "0", read: Port,
        description: "The port that the driver dials. 0 picks a free one.");

    public static readonly Flag<TimeSpan> SparkIdleTimeout = WithDefault(
        name: "spark-idle-timeout", valueName: "TIME", defaultValue: "1m", read: Duration,
        description: "A Spark application with no job stops after this long.");

    public static readonly Flag<TimeSpan> SparkStartTimeout = WithDefault(
        name: "spark-start-timeout", valueName: "TIME", defaultValue: "10m", read: PositiveDuration,
        description: "A job fails if its Spark application has not started by then.");

    // Security.
    public static readonly Flag<IPNetwork[]> AllowFrom = CommaList(
        name: "allow-from", valueName: "LIST", read: Network,
        description: "Serve only clients in these networks, such as 10.0.0.0/8.");

    public static readonly Flag<string[]> AllowEnvironment = CommaList(
        name: "allow-environment",
        valueName: "LIST",
        read: Choice("docker", "process", "external", "loopback", "subprocess"),
        description: "Run only these types of environment: docker, process, external, subprocess.");

    public static readonly Flag<string[]> AllowCommand = Repeatable(
        name: "allow-command", valueName: "PATTERN", read: Text,
        description: "Start only these commands as harnesses. Repeatable.");

    public static readonly Flag<string[]> AllowImage = CommaList(
        name: "allow-image", valueName: "LIST", read: Text,
        description: "Start only these images as harnesses, such as apache/beam_*.");

    public static readonly Flag<string[]> DenyOption = CommaList(
        name: "deny-option", valueName: "LIST", read: Text,
        description: "Refuse jobs that set these pipeline options, such as spark_conf.");

    public static readonly Flag<string?> TlsCert = Optional(
        name: "tls-cert", valueName: "FILE", read: ExistingFile,
        description: "Serve TLS on every port, with this PEM certificate and its chain.");

    public static readonly Flag<string?> TlsKey = Optional(
        name: "tls-key", valueName: "FILE", read: ExistingFile,
        description: "The certificate's PEM key, if it is in a file of its own.");

    public static readonly Flag<string?> TlsClientCa = Optional(
        name: "tls-client-ca", valueName: "FILE", read: ExistingFile,
        description: "Serve only clients with a certificate from these PEM authorities.");

    public static readonly Flag<string?> UiToken = Optional(
        name: "ui-token", valueName: "TOKEN", read: Text,
        description: "The web UI and its API demand this token. Set it in the environment, where ps does not show it.");

    public static readonly Flag<string[]> UiAllowHost = CommaList(
        name: "ui-allow-host", valueName: "LIST", read: Text,
        description: "Further names by which browsers reach the web UI, such as beam.example.com or *.example.com.");

    // Limits.
    public static readonly Flag<long> MaxPipelineSize = WithDefault(
        name: "max-pipeline-size", valueName: "SIZE", defaultValue: "256m", read: Size(Kibibyte, MaxMessageBytes),
        description: "The largest pipeline, with its options.");

    public static readonly Flag<int> MaxTransformDepth = WithDefault(
        name: "max-transform-depth", valueName: "N", defaultValue: "256", read: Number(1, 2000),
        description: "The deepest nesting of composite transforms.");

    public static readonly Flag<int> MaxCoderDepth = WithDefault(
        name: "max-coder-depth", valueName: "N", defaultValue: "64", read: Number(1, 1000),
        description: "The deepest nesting of coders.");

    public static readonly Flag<long> MaxArtifactSize = WithDefault(
        name: "max-artifact-size", valueName: "SIZE", defaultValue: "20g", read: Size(0),
        description: "The most that one job may stage, in all.");

    public static readonly Flag<long> MaxElementSize = WithDefault(
        name: "max-element-size", valueName: "SIZE", defaultValue: "1g", read: Size(Kibibyte, MaxMessageBytes),
        description: "The largest encoded element.");

    public static readonly Flag<int> MaxRunningJobs = WithDefault(
        name: "max-running-jobs", valueName: "N", defaultValue: "32", read: Number(1),
        description: "How many jobs run at once. The rest wait.");

    public static readonly Flag<int> MaxWaitingJobs = WithDefault(
        name: "max-waiting-jobs", valueName: "N", defaultValue: "1000", read: Number(0),
        description: "How many jobs may wait for their turn.");

    public static readonly Flag<int> MaxPreparations = WithDefault(
        name: "max-preparations", valueName: "N", defaultValue: "1000", read: Number(1),
        description: "How many jobs may be prepared and not yet run.");

    public static readonly Flag<TimeSpan> PreparationTimeout = WithDefault(
        name: "preparation-timeout", valueName: "TIME", defaultValue: "15m", read: PositiveDuration,
        description: "A prepared job is forgotten when its client has been silent this long.");

    public static readonly Flag<int> MaxLogLines = WithDefault(
        name: "max-log-lines", valueName: "N", defaultValue: "10000", read: Number(1, 10_000_000),
        description: "How many of a job's newest messages are kept.");

    // The server's log.
    public static readonly Flag<string> LogLevel = WithDefault(
        name: "log-level", valueName: "LEVEL", defaultValue: "info", read: LevelName,
        description: "debug, info, warning or error.");

    public static readonly Flag<string> LogFormat = WithDefault(
        name: "log-format", valueName: "FORMAT", defaultValue: "text", read: Choice("text", "json"),
        description: "text or json.");

    public static IReadOnlyList<Flag> All => Table;

    private static EngineMode EngineName(string text)
    {
        var name = Choice("auto", "embedded", "spark")(text);
        return Enum.Parse<EngineMode>(name, ignoreCase: true);
    }

    private static string LevelName(string text) => text.ToLowerInvariant() switch
    {
        "trace" or "verbose" => "debug",
        "information" => "info",
        "warn" => "warning",
        _ => Choice("debug", "info", "warning", "error")(text),
    };

    private static string Master(string text)
    {
        if (EngineChoice.MasterProblem(text) is not null)
        {
            throw new FormatException($"local[N], spark://HOST:PORT, yarn, k8s://HOST:PORT or mesos://HOST:PORT, not '{text}'");
        }

        return text;
    }

    /// <summary>A flag with one value. If it is repeated the last counts, so that a user can override a wrapper script.</summary>
    private static Flag<T> WithDefault<T>(string name, string valueName, string defaultValue, Func<string, T> read, string description) =>
        Add(new Flag<T>(name, valueName, defaultValue, description, texts => read(texts is [.., var last] ? last : defaultValue)));

    /// <summary>A flag with one value, which is null unless it is given. If it is repeated the last counts.</summary>
    private static Flag<T?> Optional<T>(string name, string valueName, Func<string, T> read, string description) =>
        Add(new Flag<T?>(name, valueName, Default: null, description, texts => texts is [.., var last] ? read(last) : default));

    /// <summary>A flag that may be repeated, and whose every value is a list with commas.</summary>
    private static Flag<T[]> CommaList<T>(string name, string valueName, Func<string, T> read, string description) =>
        Add(new Flag<T[]>(name, valueName, Default: null, description, texts => ReadItems(texts, [',', '\n'], read)));

    /// <summary>A flag that may be repeated, and whose values may hold commas. Its environment variable has one value a line.</summary>
    private static Flag<T[]> Repeatable<T>(string name, string valueName, Func<string, T> read, string description) =>
        Add(new Flag<T[]>(name, valueName, Default: null, description, texts => ReadItems(texts, ['\n'], read)));

    private static T[] ReadItems<T>(IReadOnlyList<string> texts, char[] separators, Func<string, T> read)
    {
        const StringSplitOptions Tidy = StringSplitOptions.TrimEntries | StringSplitOptions.RemoveEmptyEntries;
        var items = texts.SelectMany(text => text.Split(separators, Tidy));
        return [.. items.Select(read)];
    }

    private static Flag<T> Add<T>(Flag<T> flag)
    {
        Table.Add(flag);
        return flag;
    }
}
