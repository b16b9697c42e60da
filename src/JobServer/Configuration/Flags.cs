using System.Net;
using JobServer.Spark.Engine;
using static JobServer.Configuration.FlagValues;

namespace JobServer.Configuration;

/// <summary>Every flag of the server. Help, environment variables and the check of docs/options.md all come from here.</summary>
internal static class Flags
{
    private static readonly List<Flag> Table = [];

    // Listeners.
    public static readonly Flag<string> JobHost = One("job-host", "HOST", "localhost", Text, "The address to listen on. 0.0.0.0 is every interface.");
    public static readonly Flag<int> JobPort = One("job-port", "PORT", "8099", Port, "The port of the Job API. 0 picks a free one.");
    public static readonly Flag<int> ArtifactPort = One("artifact-port", "PORT", "8098", Port, "The port for staging artifacts. It may be the job port. 0 picks a free one.");
    public static readonly Flag<int> ExpansionPort = One("expansion-port", "PORT", "8097", PortOrOff, "The port of the expansion service. 0 picks a free one, and -1 turns it off.");
    public static readonly Flag<string?> ExpansionJar = Optional("expansion-jar", "FILE", ExistingFile, "A Java expansion service to run behind the expansion port.");
    public static readonly Flag<string?> UiHost = Optional("ui-host", "HOST", Text, "The address of the web UI. By default the job host.");
    public static readonly Flag<int> UiPort = One("ui-port", "PORT", "8096", PortOrOff, "The port of the web UI. 0 picks a free one, and -1 turns it off.");

    // Folders and history.
    public static readonly Flag<string?> DataDir = Optional("data-dir", "FOLDER", LocalPath, "Holds the history and running jobs' files. By default ~/.local/state/beam-job-server/JOB_PORT.");
    public static readonly Flag<string?> ArtifactsDir = Optional("artifacts-dir", "FOLDER", LocalPath, "Holds staged artifacts. By default they are in the data folder.");
    public static readonly Flag<bool> CleanArtifactsPerJob = One("clean-artifacts-per-job", "BOOL", "true", Bool, "Remove a job's artifacts when it ends.");
    public static readonly Flag<int> HistorySize = One("history-size", "N", "100", Number(0), "How many finished jobs to keep.");

    // Running jobs.
    public static readonly Flag<EngineMode> Engine = One("engine", "NAME", "auto", EngineName, "embedded or spark. With auto, a job runs on Spark if it has a master.");
    public static readonly Flag<long?> MemoryLimit = Optional<long?>("memory-limit", "SIZE", text => Size(8 << 20)(text), "Memory for a worker's data; the rest spills to disk. By default a quarter of the machine's or container's.");
    public static readonly Flag<int?> Slots = Optional<int?>("slots", "N", text => Number(1, 4096)(text), "How many tasks the embedded engine runs at once. By default one for each processor.");
    public static readonly Flag<TimeSpan> StallWarning = One("stall-warning", "TIME", "5m", Duration, "A task that makes no progress for this long says where it is. 0 turns that off.");
    public static readonly Flag<TimeSpan> ShutdownTimeout = One("shutdown-timeout", "TIME", "20s", Duration, "How long streaming jobs get to checkpoint when the server stops.");

    // SDK harnesses.
    public static readonly Flag<string?> FnApiHost = Optional("fn-api-host", "HOST", Text, "The address on which workers listen for SDK harnesses. By default loopback.");
    public static readonly Flag<string?> FnApiAdvertisedHost = Optional("fn-api-advertised-host", "HOST", Text, "The name that harnesses are told to dial.");
    public static readonly Flag<(int First, int Last)> FnApiPorts = One("fn-api-ports", "FIRST-LAST", "0", PortRange, "The ports on which workers may listen for harnesses. 0 is any.");
    public static readonly Flag<TimeSpan> HarnessTimeout = One("harness-timeout", "TIME", "10m", PositiveDuration, "A job fails if a harness has not connected by then.");
    public static readonly Flag<string> DockerCommand = One("docker-command", "COMMAND", "docker", Text, "The program that runs DOCKER environments, such as podman.");
    public static readonly Flag<string[]> DockerMount = Many("docker-mount", "MOUNT", Text, "A mount for DOCKER environments. Repeatable.", commas: false);
    public static readonly Flag<string[]> DockerRunOption = Many("docker-run-option", "OPTION", Text, "An argument for docker run, such as --gpus=all. Repeatable.", commas: false);

    // Spark.
    public static readonly Flag<string?> SparkMasterUrl = Optional("spark-master-url", "URL", Master, "local[N], spark://HOST:PORT, yarn, k8s://HOST:PORT or mesos://HOST:PORT.");
    public static readonly Flag<string?> SparkHome = Optional("spark-home", "FOLDER", LocalPath, "Where Spark is. By default SPARK_HOME, the PATH, or an installed pyspark.");
    public static readonly Flag<string?> DeployMode = Optional("deploy-mode", "MODE", Choice("client", "cluster"), "Where Spark's driver runs: client or cluster.");
    public static readonly Flag<string?> Queue = Optional("queue", "NAME", Text, "The YARN queue.");
    public static readonly Flag<KeyValuePair<string, string>[]> Conf = Many("conf", "KEY=VALUE", Pair, "A Spark setting. Repeatable.", commas: false);
    public static readonly Flag<string[]> Files = Many("files", "LIST", Text, "Files for each executor's working folder.");
    public static readonly Flag<string[]> Archives = Many("archives", "LIST", Text, "Archives to unpack in each executor's working folder.");
    public static readonly Flag<string[]> Jars = Many("jars", "LIST", Text, "Jars for the class paths of the driver and executors.");
    public static readonly Flag<string?> DriverCallbackHost = Optional("driver-callback-host", "HOST", Text, "The name by which a driver in cluster mode dials this server. By default the machine's own.");
    public static readonly Flag<int> DriverCallbackPort = One("driver-callback-port", "PORT", "0", Port, "The port that the driver dials. 0 picks a free one.");
    public static readonly Flag<TimeSpan> SparkIdleTimeout = One("spark-idle-timeout", "TIME", "1m", Duration, "A Spark application with no job stops after this long.");
    public static readonly Flag<TimeSpan> SparkStartTimeout = One("spark-start-timeout", "TIME", "10m", PositiveDuration, "A job fails if its Spark application has not started by then.");

    // Security.
    public static readonly Flag<IPNetwork[]> AllowFrom = Many("allow-from", "LIST", Network, "Serve only clients in these networks, such as 10.0.0.0/8.");
    public static readonly Flag<string[]> AllowEnvironment = Many("allow-environment", "LIST", Choice("docker", "process", "external", "loopback", "subprocess"), "Run only these types of environment: docker, process, external, subprocess.");
    public static readonly Flag<string[]> AllowCommand = Many("allow-command", "PATTERN", Text, "Start only these commands as harnesses. Repeatable.", commas: false);
    public static readonly Flag<string[]> AllowImage = Many("allow-image", "LIST", Text, "Start only these images as harnesses, such as apache/beam_*.");
    public static readonly Flag<string[]> DenyOption = Many("deny-option", "LIST", Text, "Refuse jobs that set these pipeline options, such as spark_conf.");
    public static readonly Flag<string?> TlsCert = Optional("tls-cert", "FILE", ExistingFile, "Serve TLS on every port, with this PEM certificate and its chain.");
    public static readonly Flag<string?> TlsKey = Optional("tls-key", "FILE", ExistingFile, "The certificate's PEM key, if it is in a file of its own.");
    public static readonly Flag<string?> TlsClientCa = Optional("tls-client-ca", "FILE", ExistingFile, "Serve only clients with a certificate from these PEM authorities.");
    public static readonly Flag<string?> UiToken = Optional("ui-token", "TOKEN", Text, "The web UI and its API demand this token. Set it in the environment, where ps does not show it.");
    public static readonly Flag<string[]> UiAllowHost = Many("ui-allow-host", "LIST", Text, "Further names by which browsers reach the web UI, such as beam.example.com or *.example.com.");

    // Limits.
    public static readonly Flag<long> MaxPipelineSize = One("max-pipeline-size", "SIZE", "256m", Size(1 << 10, 2000 << 20), "The largest pipeline, with its options.");
    public static readonly Flag<int> MaxTransformDepth = One("max-transform-depth", "N", "256", Number(1, 2000), "The deepest nesting of composite transforms.");
    public static readonly Flag<int> MaxCoderDepth = One("max-coder-depth", "N", "64", Number(1, 1000), "The deepest nesting of coders.");
    public static readonly Flag<long> MaxArtifactSize = One("max-artifact-size", "SIZE", "20g", Size(0), "The most that one job may stage, in all.");
    public static readonly Flag<long> MaxElementSize = One("max-element-size", "SIZE", "1g", Size(1 << 10, 2000 << 20), "The largest encoded element.");
    public static readonly Flag<int> MaxRunningJobs = One("max-running-jobs", "N", "32", Number(1), "How many jobs run at once. The rest wait.");
    public static readonly Flag<int> MaxWaitingJobs = One("max-waiting-jobs", "N", "1000", Number(0), "How many jobs may wait for their turn.");
    public static readonly Flag<int> MaxPreparations = One("max-preparations", "N", "1000", Number(1), "How many jobs may be prepared and not yet run.");
    public static readonly Flag<TimeSpan> PreparationTimeout = One("preparation-timeout", "TIME", "15m", PositiveDuration, "A prepared job is forgotten when its client has been silent this long.");
    public static readonly Flag<int> MaxLogLines = One("max-log-lines", "N", "10000", Number(1, 10_000_000), "How many of a job's newest messages are kept.");

    // The server's log.
    public static readonly Flag<string> LogLevel = One("log-level", "LEVEL", "info", LevelName, "debug, info, warning or error.");
    public static readonly Flag<string> LogFormat = One("log-format", "FORMAT", "text", Choice("text", "json"), "text or json.");

    public static IReadOnlyList<Flag> All => Table;

    private static EngineMode EngineName(string text) => Enum.Parse<EngineMode>(Choice("auto", "embedded", "spark")(text), ignoreCase: true);

    private static string LevelName(string text) => text.ToLowerInvariant() switch
    {
        "trace" or "verbose" => "debug",
        "information" => "info",
        "warn" => "warning",
        _ => Choice("debug", "info", "warning", "error")(text),
    };

    private static string Master(string text) => EngineChoice.MasterProblem(text) is null
        ? text
        : throw new FormatException($"local[N], spark://HOST:PORT, yarn, k8s://HOST:PORT or mesos://HOST:PORT, not '{text}'");

    // When a flag is repeated, the last one counts, so that a wrapper script's choice can be overridden.
    private static Flag<T> One<T>(string name, string valueName, string initial, Func<string, T> read, string description) =>
        Add(new Flag<T>(name, valueName, initial, description, texts => read(texts is [.., var last] ? last : initial)));

    private static Flag<T?> Optional<T>(string name, string valueName, Func<string, T> read, string description) =>
        Add(new Flag<T?>(name, valueName, null, description, texts => texts is [.., var last] ? read(last) : default));

    private static Flag<T[]> Many<T>(string name, string valueName, Func<string, T> read, string description, bool commas = true) =>
        Add(new Flag<T[]>(name, valueName, null, description, texts =>
        [
            .. texts.SelectMany(text => text.Split(commas ? [',', '\n'] : ['\n'], StringSplitOptions.TrimEntries | StringSplitOptions.RemoveEmptyEntries)).Select(read),
        ]));

    private static Flag<T> Add<T>(Flag<T> flag)
    {
        Table.Add(flag);
        return flag;
    }
}
