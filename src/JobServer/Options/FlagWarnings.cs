using JobServer.Configuration;
using JobServer.Spark.Engine;

namespace JobServer.Options;

/// <summary>Words a warning for each flag that the operator set and that does nothing for one job, or for any.</summary>
internal static class FlagWarnings
{
    /// <summary>These shape a Spark application, so a job may count on them.</summary>
    private static readonly Flag[] SubmitFlags = [Flags.Conf, Flags.Files, Flags.Archives, Flags.Jars, Flags.DeployMode, Flags.Queue];

    private static readonly Flag[] OtherSparkFlags =
    [
        Flags.SparkMasterUrl, Flags.SparkHome, Flags.DriverCallbackHost, Flags.DriverCallbackPort, Flags.SparkIdleTimeout,
        Flags.SparkStartTimeout,
    ];

    /// <summary>For the job's messages.</summary>
    /// <param name="inJobJar">The flags are those after a job jar's name, where --conf does apply.</param>
    public static IEnumerable<string> ForJob(ServerSettings settings, JobSituation job, bool inJobJar)
    {
        foreach (var flag in SubmitFlags.Where(settings.IsSet).Where(flag => !inJobJar || flag != Flags.Conf))
        {
            if (WhyUnused(flag, settings, job) is { } reason)
            {
                yield return $"The server's flag {flag} has no effect, as {reason}";
            }
        }
    }

    /// <summary>For the job's messages, but no warning: a server that has both engines needs the flag for its other jobs.</summary>
    public static string? NoteForJob(ServerSettings settings, EngineChoice engine) => engine.UseSpark && settings.IsSet(Flags.Slots)
        ? $"{Flags.Slots} is for the embedded engine. On Spark, the master and the executors' cores decide how many tasks run at once."
        : null;

    /// <summary>For the server's log, as it starts.</summary>
    public static IEnumerable<string> ForServer(ServerSettings settings)
    {
        var engine = settings.Get(Flags.Engine);
        (bool Holds, string Condition, Flag[] Unused)[] rules =
        [
            (engine == EngineMode.Embedded, $"{Flags.Engine} embedded", [.. SubmitFlags, .. OtherSparkFlags]),
            (engine == EngineMode.Spark, $"{Flags.Engine} spark", [Flags.Slots]),
            (settings.Get(Flags.UiPort) < 0, $"{Flags.UiPort} -1", [Flags.UiHost, Flags.UiToken, Flags.UiAllowHost]),
            (settings.Get(Flags.ExpansionPort) < 0, $"{Flags.ExpansionPort} -1", [Flags.ExpansionJar]),
        ];
        return
            from rule in rules
            where rule.Holds
            from flag in rule.Unused
            where settings.IsSet(flag)
            select $"{flag} has no effect with {rule.Condition}.";
    }

    private static string? WhyUnused(Flag flag, ServerSettings settings, JobSituation job)
    {
        if (job.Route == JobRoute.Embedded)
        {
            return "this job runs on the embedded engine and not on Spark.";
        }

        if (job.Route == JobRoute.JobJar)
        {
            return "the server does not submit a job jar. Give it to spark-submit.";
        }

        if (flag == Flags.Queue && job.Master != "yarn")
        {
            return "this job's master is not yarn.";
        }

        if (flag == Flags.DeployMode && settings.Get(Flags.DeployMode) == "cluster" && EngineChoice.HasOnlyClientMode(job.Master))
        {
            return "a local master has only client mode.";
        }

        return null;
    }
}
