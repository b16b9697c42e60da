using Google.Protobuf.WellKnownTypes;
using JobServer.Model;
using JobServer.Spark.Bridge;

namespace JobServer.Spark.Engine;

/// <summary>The values of the flag <c>--engine</c>.</summary>
public enum EngineMode
{
    Auto,
    Embedded,
    Spark,
}

/// <summary>Which engine runs a job. The server decides this when the job is prepared.</summary>
/// <param name="Notice">For the job's messages, if the choice is not the one that the master suggests.</param>
public sealed record EngineChoice(bool UseSpark, string? Notice)
{
    private static readonly EngineChoice OnSpark = new(UseSpark: true, Notice: null);

    /// <param name="options">The job's pipeline options.</param>
    /// <exception cref="FailureException">The master is not one that Spark knows, or a Spark option is malformed.</exception>
    public static EngineChoice For(EngineMode mode, SparkSettings settings, Struct? options)
    {
        var job = SparkJobOptions.Read(options);
        var master = job.ResolveMaster(settings);
        if (master is null)
        {
            return new EngineChoice(UseSpark: mode == EngineMode.Spark, Notice: null);
        }

        var origin = job.MasterOption is null ? "" : $" (the option {job.MasterOption})";
        if (mode == EngineMode.Embedded)
        {
            return OnEmbedded($"The master {master}{origin} is not used: the server was started with --engine embedded.");
        }

        if (MasterProblem(master) is { } problem)
        {
            throw FailureException.Fatal(problem);
        }

        // A --spark-home that holds no Spark is a mistake to report, and not a reason to run the job elsewhere.
        if (mode == EngineMode.Spark || !SparkMasters.IsLocal(master) || settings.SparkHome is not null)
        {
            return OnSpark;
        }

        if (WhySparkCannotRun() is { } reason)
        {
            return OnEmbedded($"The master is {master}{origin}, but {reason}. The job runs on the embedded engine.");
        }

        return OnSpark;
    }

    /// <returns>Null if Spark would take this master, or else what is wrong with it.</returns>
    public static string? MasterProblem(string master)
    {
        if (SparkMasters.IsValid(master))
        {
            return null;
        }

        return $"'{master}' is not a Spark master. Use local[N], spark://HOST:PORT, yarn, k8s://HOST:PORT or mesos://HOST:PORT.";
    }

    /// <returns>The N of <c>local[N]</c>, or null for any other master.</returns>
    public static int? LocalSlots(string? master) => SparkMasters.LocalSlots(master ?? "");

    /// <param name="master">Null stands for the local master that a job gets when none is named.</param>
    public static bool HasOnlyClientMode(string? master) => master is null || master.StartsWith("local", StringComparison.Ordinal);

    private static EngineChoice OnEmbedded(string notice) => new(UseSpark: false, notice);

    private static string? WhySparkCannotRun()
    {
        if (SparkInstallation.Find(sparkHome: null) is null)
        {
            return "Spark is not installed";
        }

        if (Environment.GetEnvironmentVariable("JAVA_HOME") is null && SparkInstallation.FindOnPath("java") is null)
        {
            return "Spark needs Java, which is not installed";
        }

        if (!BridgeClasses.Present)
        {
            return "this server was built without a JDK, and so without its Spark bridge";
        }

        return null;
    }
}
