using System.Globalization;
using System.Text.RegularExpressions;
using JobServer.Configuration;
using JobServer.Spark.Bridge;
using JobServer.Spark.Engine;

namespace JobServer.Commands;

/// <summary>The part of <see cref="Doctor"/> that checks the programs that a server starts: Spark, Java and Docker.</summary>
/// <remarks>
/// Two Javas are involved, and they need not be the same. A JDK compiles the Spark bridge when the server is built, and is not needed
/// afterwards. A Java runtime runs Spark, and Spark's version decides how new it must be.
/// </remarks>
internal sealed partial class ToolChecks(ServerSettings settings, Func<string, string?> environment)
{
    // Bridge.targets refuses an older JDK. The classes that it compiles run on Java 8.
    private const int MinJdkToBuildBridge = 11;
    private const int MinJavaForSpark3 = 8;
    private const int MinJavaForSpark4 = 17;

    /// <summary>Whether jobs run on Spark unless they say otherwise. If so, a missing Spark is a problem and not a warning.</summary>
    private bool NeedsSpark
    {
        get
        {
            var engine = settings.Get(Flags.Engine);
            if (engine != EngineMode.Auto)
            {
                return engine == EngineMode.Spark;
            }

            if (settings.Get(Flags.SparkMasterUrl) is not { } master)
            {
                return false;
            }

            // The embedded engine can stand in for a local master, unless the operator named a Spark.
            var isLocal = EngineChoice.LocalSlots(master) is not null;
            return !isLocal || settings.IsSet(Flags.SparkHome);
        }
    }

    public async Task<List<Finding>> CheckAsync()
    {
        // The programs run at the same time, since each can take seconds to start.
        var spark = CheckSparkAsync();
        List<Finding> findings = [.. await Task.WhenAll(spark, CheckJavaAsync(spark), CheckDockerAsync())];
        if (!BridgeClasses.Present)
        {
            findings.Add(Finding.Failed(
                "Spark bridge",
                NeedsSpark,
                detail: "This build has no Spark bridge.",
                remedy: $"Install a JDK ({MinJdkToBuildBridge} or later), and build the server again. "
                    + "Only the build needs that JDK: Spark runs on the Java that is checked above."));
        }

        return findings;
    }

    [GeneratedRegex(@"version (?<version>\d+\.\d+[\w.-]*)")]
    private static partial Regex SparkVersion();

    // Java 8 calls itself "1.8.0_422", and later ones "21.0.4".
    [GeneratedRegex(@"version ""(?<version>(?:1\.)?(?<major>\d{1,4})[^""]*)""")]
    private static partial Regex JavaVersion();

    /// <summary>The detail of a good finding about Spark starts with its version.</summary>
    private static bool IsSpark4(Finding spark) => spark.IsOk && spark.Detail.StartsWith("4.", StringComparison.Ordinal);

    private async Task<Finding> CheckSparkAsync()
    {
        const string Check = "Spark";
        var home = settings.Get(Flags.SparkHome);
        if (SparkInstallation.Find(home) is not { } sparkSubmit)
        {
            var missing = home is null
                ? "There is no spark-submit in SPARK_HOME, on the PATH or in an installed pyspark."
                : $"{home} has no bin/spark-submit.";
            return Finding.Failed(
                Check,
                NeedsSpark,
                detail: NeedsSpark ? missing : $"{missing} Without it, jobs run on the embedded engine.",
                remedy: $"Install the Spark version that the cluster runs, and name its folder with {Flags.SparkHome}.");
        }

        var hasHadoopSettings = !string.IsNullOrEmpty(environment("HADOOP_CONF_DIR"))
            || !string.IsNullOrEmpty(environment("YARN_CONF_DIR"));
        if (settings.Get(Flags.SparkMasterUrl) == "yarn" && !hasHadoopSettings)
        {
            return Finding.Failed(
                Check,
                isRequired: false,
                detail: "The master is yarn, but HADOOP_CONF_DIR is not set.",
                remedy: "Set it to the cluster's Hadoop settings, here or in Spark's conf/spark-env.sh.");
        }

        var run = await ToolRun.RunAsync(sparkSubmit, "--version");
        if (!run.Succeeded)
        {
            return Finding.Failed(
                Check,
                NeedsSpark,
                detail: $"{sparkSubmit} --version failed: {run.LastLine}",
                remedy: "Run that command to see why. Most often Java is missing, or JAVA_HOME is wrong.");
        }

        var match = SparkVersion().Match(run.Output);
        return Finding.Ok(Check, match.Success ? $"{match.Groups["version"]}, at {sparkSubmit}" : sparkSubmit);
    }

    /// <summary>Checks the Java that Spark and an expansion service would run on.</summary>
    private async Task<Finding> CheckJavaAsync(Task<Finding> spark)
    {
        const string Check = "Java";
        var isRequired = NeedsSpark || settings.IsSet(Flags.ExpansionJar);
        var java = environment("JAVA_HOME") is { Length: > 0 } home ? Path.Combine(home, "bin", "java") : "java";
        var run = await ToolRun.RunAsync(java, "-version");
        var match = JavaVersion().Match(run.Output);
        if (!run.Succeeded || !match.Success)
        {
            return Finding.Failed(
                Check,
                isRequired,
                detail: $"{java} does not run: {run.LastLine}",
                remedy: $"Spark and {Flags.ExpansionJar} need it. Install Java 17, and put it on the PATH or in JAVA_HOME.");
        }

        var version = match.Groups["version"].Value;
        var major = int.Parse(match.Groups["major"].Value, CultureInfo.InvariantCulture);
        var minMajor = IsSpark4(await spark) ? MinJavaForSpark4 : MinJavaForSpark3;
        if (major < minMajor)
        {
            return Finding.Failed(
                Check,
                isRequired,
                detail: $"Java {version} is too old: this Spark needs {minMajor} or later.",
                remedy: "Install Java 17, and point JAVA_HOME at it.");
        }

        return Finding.Ok(Check, java == "java" ? version : $"{version}, at {java}");
    }

    private async Task<Finding> CheckDockerAsync()
    {
        const string Check = "Docker";
        const string Alternative = "Or submit jobs with --environment_type=LOOPBACK, PROCESS or EXTERNAL.";
        var docker = settings.Get(Flags.DockerCommand);
        var run = await ToolRun.RunAsync(docker, "version");
        if (run.Succeeded)
        {
            return Finding.Ok(Check, $"{docker} answers, so DOCKER environments can run.");
        }

        // On Spark, containers start on the executors' machines and not on this one.
        var isRequired = !NeedsSpark && settings.Get(Flags.AllowEnvironment) is ["docker"];
        if (!run.Started)
        {
            return Finding.Failed(
                Check,
                isRequired,
                detail: $"{docker} does not run: {run.LastLine}",
                remedy: $"Install Docker, or give {Flags.DockerCommand}=podman. {Alternative}");
        }

        return Finding.Failed(
            Check,
            isRequired,
            detail: $"{docker} cannot reach its engine: {run.LastLine}",
            remedy: $"Start the engine, and let {Environment.UserName} use it (the docker group). {Alternative}");
    }
}
