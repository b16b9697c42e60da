using JobServer.Protocol;

namespace JobServer.Spark.Engine;

/// <summary>
/// The server's flags for the Spark engine. Where a job's own <see cref="SparkJobOptions"/> set the same thing, those win.
/// </summary>
public sealed record SparkSettings
{
    // A timer's due time is a 32-bit number of milliseconds.
    private const int MaxTimerDays = 49;

    /// <summary><c>--spark-master-url</c>.</summary>
    public string? Master { get; init; }

    /// <summary><c>--spark-home</c>. Without it, <see cref="SparkInstallation"/> looks for Spark.</summary>
    public string? SparkHome { get; init; }

    /// <summary><c>--deploy-mode</c>: "client" or "cluster". Without it, a <c>--conf</c> or the job decides.</summary>
    public string? DeployMode { get; init; }

    /// <summary><c>--queue</c>.</summary>
    public string? Queue { get; init; }

    /// <summary><c>--conf</c>.</summary>
    public IReadOnlyDictionary<string, string> Conf { get; init; } = new Dictionary<string, string>();

    /// <summary><c>--files</c>.</summary>
    public IReadOnlyList<string> Files { get; init; } = [];

    /// <summary><c>--archives</c>.</summary>
    public IReadOnlyList<string> Archives { get; init; } = [];

    /// <summary><c>--jars</c>.</summary>
    public IReadOnlyList<string> Jars { get; init; } = [];

    /// <summary>
    /// <c>--memory-limit</c>, only if it was given: the limit of each executor's worker. Without it, the limit follows from the
    /// executor's memory overhead.
    /// </summary>
    public long? WorkerMemory { get; init; }

    /// <summary>Where each executor's Fn API listens.</summary>
    public FnApiSettings FnApi { get; init; } = new();

    /// <summary>
    /// <c>--driver-callback-host</c>: the name by which a driver in cluster mode connects to this server. Without it, this
    /// machine's own address is used.
    /// </summary>
    public string? CallbackHost { get; init; }

    /// <summary><c>--driver-callback-port</c>: the port that such a driver connects to. 0 picks a free one.</summary>
    public int CallbackPort { get; init; }

    /// <summary><c>--spark-idle-timeout</c>: an application with no job stops after this long.</summary>
    public TimeSpan IdleTimeout { get; init; } = TimeSpan.FromMinutes(1);

    /// <summary><c>--spark-start-timeout</c>: a job fails if its application has not started by then.</summary>
    public TimeSpan StartTimeout { get; init; } = TimeSpan.FromMinutes(10);

    /// <summary>Each application gets a folder in here for its jar, which is removed when the application stops.</summary>
    public string ScratchFolder { get; init; } = Path.GetTempPath();

    /// <summary>Takes each line that <c>spark-submit</c> prints, for the server's debug log.</summary>
    public Action<string>? SubmitOutput { get; init; }

    /// <summary>Turns a wait that is too long for a timer into one that never ends.</summary>
    internal static TimeSpan ForTimer(TimeSpan wait) => wait.TotalDays < MaxTimerDays ? wait : Timeout.InfiniteTimeSpan;
}
