using JobServer.Configuration;
using JobServer.Spark.Engine;

namespace JobServer.Options;

/// <summary>Writes a warning for each flag that the operator set and that does nothing for one job, or for any.</summary>
internal static class FlagWarnings
{
    /// <summary>These shape a Spark application, so a job may count on them.</summary>
    private static readonly Flag[] SubmitFlags = [Flags.Conf, Flags.Files, Flags.Archives, Flags.Jars, Flags.DeployMode, Flags.Queue];

    private static readonly Flag[] OtherSparkFlags =
    [
        Flags.SparkMasterUrl, Flags.SparkHome, Flags.DriverCallbackHost, Flags.DriverCallbackPort, Flags.SparkIdleTimeout,
        Flags.SparkStartTimeout,
    ];

    /// <summary>The warnings for one job's messages.</summary>
    /// <param name="inJobJar">The flags are those after a job jar's name, where --conf does apply.</param>
    public static IEnumerable<string> ForJob(ServerSettings settings, JobSituation job, bool inJobJar)
    {
        foreach (var flag in SubmitFlags.Where(settings.IsSet))
        {
            if (inJobJar && flag == Flags.Conf)
            {
                continue;
            }

            if (WhyUnused(flag, settings, job) is { } reason)
            {
                yield return $"The server's flag {flag} has no effect, as {reason}";
            }
        }
    }

    /// <summary>A note for the job's messages. It is no warning, as a server with both engines needs the flag for other jobs.</summary>
    public static string? NoteForJob(ServerSettings settings, EngineChoice engine)
    {
        if (!engine.UseSpark || !settings.IsSet(Flags.Slots))
        {
            return null;
        }

        return $"{Flags.Slots} is for the embedded engine. "
            + "On Spark, the master and the executors' cores decide how many tasks run at once.";
    }

    /// <summary>The warnings for the server's log, about flags that no job can use.</summary>
    public static IEnumerable<string> ForServer(ServerSettings settings)
    {
        var warnings = new List<string>();
        if (settings.Get(Flags.Engine) == EngineMode.Embedded)
        {
            WarnOf([.. SubmitFlags, .. OtherSparkFlags], $"{Flags.Engine} embedded");
        }

        if (settings.Get(Flags.Engine) == EngineMode.Spark)
        {
            WarnOf([Flags.Slots], $"{Flags.Engine} spark");
        }

        if (settings.Get(Flags.UiPort) < 0)
        {
            WarnOf([Flags.UiHost, Flags.UiToken, Flags.UiAllowHost], $"{Flags.UiPort} -1");
        }

        if (settings.Get(Flags.ExpansionPort) < 0)
        {
            WarnOf([Flags.ExpansionJar], $"{Flags.ExpansionPort} -1");
        }

        return warnings;

        void WarnOf(Flag[] unused, string condition)
        {
            foreach (var flag in unused.Where(settings.IsSet))
            {
                warnings.Add($"{flag} has no effect with {condition}.");
            }
        }
    }

    /// <returns>The end of the sentence "The flag has no effect, as ...", or null if it has one.</returns>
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
