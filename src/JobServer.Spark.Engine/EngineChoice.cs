using System.Globalization;
using System.Text.RegularExpressions;
using Google.Protobuf.WellKnownTypes;
using JobServer.Model;
using JobServer.Spark.Bridge;

namespace JobServer.Spark.Engine;

/// <summary>The <c>--engine</c> flag.</summary>
public enum EngineMode
{
    Auto,
    Embedded,
    Spark,
}

/// <summary>Which engine runs a job.</summary>
/// <param name="Notice">For the job's messages, when the choice is not the one that the master suggests.</param>
public sealed partial record EngineChoice(bool UseSpark, string? Notice)
{
    /// <param name="options">The job's pipeline options.</param>
    /// <exception cref="FailureException">The master is not one that Spark knows.</exception>
    public static EngineChoice For(EngineMode mode, SparkSettings settings, Struct? options)
    {
        var job = SparkJobOptions.Read(options);
        var master = job.MasterOver(settings);
        var origin = job.MasterOption is { } option ? $" (the option {option})" : "";
        if (mode == EngineMode.Embedded)
        {
            var notice = $"The master {master}{origin} is not used: the server was started with --engine embedded.";
            return new(false, master is null ? null : notice);
        }

        if (master is null)
        {
            return new(mode == EngineMode.Spark, null);
        }

        if (MasterProblem(master) is { } problem)
        {
            throw FailureException.Fatal(problem);
        }

        // A --spark-home that holds no Spark is a mistake to report, not a reason to run elsewhere.
        if (mode == EngineMode.Spark || !IsLocal(master) || settings.SparkHome is not null)
        {
            return new(true, null);
        }

        var missing = SparkInstallation.Find(null) is null ? "Spark is not installed"
            : Environment.GetEnvironmentVariable("JAVA_HOME") is null && SparkInstallation.OnPath("java") is null ? "Spark needs Java, which is not installed"
            : !BridgeClasses.Present ? "this server was built without a JDK, and so without its Spark bridge"
            : null;
        return new(missing is null, missing is null ? null : $"The master is {master}{origin}, but {missing}. The job runs on the embedded engine.");
    }

    /// <returns>Null if Spark would take this master, or else what is wrong with it.</returns>
    public static string? MasterProblem(string master) => IsLocal(master) || ClusterMaster().IsMatch(master)
        ? null
        : $"'{master}' is not a Spark master. Use local[N], spark://HOST:PORT, yarn, k8s://HOST:PORT or mesos://HOST:PORT.";

    /// <returns>The N of <c>local[N]</c>, or null for any other master.</returns>
    public static int? LocalSlots(string? master) => LocalMaster().Match(master ?? "") switch
    {
        { Success: false } => null,
        var match => match.Groups[1].Value switch
        {
            "" => 1,
            "*" => Environment.ProcessorCount,
            var count => int.Parse(count, CultureInfo.InvariantCulture),
        },
    };

    /// <param name="master">Null stands for the local master that a job gets when none is named.</param>
    public static bool HasOnlyClientMode(string? master) => master is null || master.StartsWith("local", StringComparison.Ordinal);

    internal static bool IsLocal(string master) => LocalMaster().IsMatch(master);

    [GeneratedRegex(@"^local(?:\[([1-9][0-9]{0,5}|\*)(?:\s*,\s*[0-9]+)?\])?\z")]
    private static partial Regex LocalMaster();

    [GeneratedRegex(@"^(?:yarn|(?:spark|k8s|mesos)://\S+|local-cluster\[.+\])\z")]
    private static partial Regex ClusterMaster();
}
