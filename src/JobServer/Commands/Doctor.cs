using System.Globalization;
using System.Net.Sockets;
using System.Text.RegularExpressions;
using JobServer.Configuration;
using JobServer.History;
using JobServer.Hosting;
using JobServer.Security;
using JobServer.Spark.Bridge;
using JobServer.Spark.Engine;
using JobServer.Spark.Jars;

namespace JobServer.Commands;

/// <summary>Checks what a server with some flags would need of this machine. It leaves nothing behind.</summary>
internal sealed partial class Doctor(ServerSettings settings, Func<string, string?> environment)
{
    private const long LittleSpace = 1L << 30;

    private bool NeedsSpark => settings.Get(Flags.Engine) switch
    {
        EngineMode.Auto => settings.Get(Flags.SparkMasterUrl) is { } master && (EngineChoice.LocalSlots(master) is null || settings.IsSet(Flags.SparkHome)),
        var engine => engine == EngineMode.Spark,
    };

    public async Task<DoctorReport> ExamineAsync()
    {
        var spark = SparkAsync();
        var tools = await Task.WhenAll(spark, JavaAsync(spark), DockerAsync());
        var host = settings.Get(Flags.JobHost);
        Finding?[] findings =
        [
            .. tools,
            BridgeClasses.Present ? null : Finding.Bad("Spark bridge", NeedsSpark, "This build has no Spark bridge.", "Install a JDK (8 or later), and build the server again."),
            Port("Job port", host, Flags.JobPort),
            Port("Artifact port", host, Flags.ArtifactPort),
            Port("Expansion port", host, Flags.ExpansionPort),
            Port("UI port", settings.Get(Flags.UiHost) ?? host, Flags.UiPort),
            DataFolderFinding(),
            settings.Get(Flags.ArtifactsDir) is { } artifacts ? Folder("Artifacts folder", artifacts, needed: true, $"give another {Flags.ArtifactsDir}") : null,
            Folder("Temporary folder", Path.GetTempPath(), needed: false, "set TMPDIR"),
            Try("SQLite", "The library for the job history loads.", SqliteLibrary.Load, "Copy the whole published folder, and not the executable alone."),
            settings.IsSet(Flags.TlsCert) ? Try("TLS", "The certificate and its key load.", () => Tls.Load(settings), "Give PEM files, with the key that belongs to the certificate.") : null,
        ];
        return new([.. findings.OfType<Finding>()]);
    }

    private static Finding Try(string check, string detail, Action attempt, string remedy)
    {
        try
        {
            attempt();
            return Finding.Ok(check, detail);
        }
        catch (StartupException error)
        {
            return Finding.Bad(check, needed: true, error.Message, remedy);
        }
    }

    private static Finding Folder(string check, string path, bool needed, string otherwise)
    {
        var existing = path;
        while (!Path.Exists(existing) && Path.GetDirectoryName(existing) is { } parent)
        {
            existing = parent;
        }

        try
        {
            File.Create(Path.Combine(existing, $".beam-doctor-{Guid.NewGuid():N}"), 1, FileOptions.DeleteOnClose).Dispose();
            var free = new DriveInfo(existing).AvailableFreeSpace;
            return free < LittleSpace
                ? Finding.Bad(check, needed: false, $"{path} has only {Terminal.Bytes(free)} free.", $"Make room for artifacts and spills, or {otherwise}.")
                : Finding.Ok(check, $"{path} can be {(existing == path ? "written" : "made")}, with {Terminal.Bytes(free)} free.");
        }
        catch (Exception error) when (error is IOException or UnauthorizedAccessException)
        {
            return Finding.Bad(check, needed, File.Exists(existing) ? $"{existing} is a file." : $"{existing} cannot be written.", $"Make it a folder that {Environment.UserName} can write, or {otherwise}.");
        }
    }

    [GeneratedRegex(@"version (\d+\.\d+[\w.-]*)")]
    private static partial Regex SparkVersion();

    [GeneratedRegex(@"version ""((?:1\.)?(\d{1,4})[^""]*)""")]
    private static partial Regex JavaVersion();

    private async Task<Finding> SparkAsync()
    {
        var home = settings.Get(Flags.SparkHome);
        var without = NeedsSpark ? "" : " Without it, jobs run on the embedded engine.";
        if (SparkInstallation.Find(home) is not { } submit)
        {
            return Finding.Bad(
                "Spark",
                NeedsSpark,
                (home is null ? "There is no spark-submit in SPARK_HOME, on the PATH or in an installed pyspark." : $"{home} has no bin/spark-submit.") + without,
                $"Install the Spark version that the cluster runs, and name its folder with {Flags.SparkHome}.");
        }

        if (settings.Get(Flags.SparkMasterUrl) == "yarn" && string.IsNullOrEmpty(environment("HADOOP_CONF_DIR") + environment("YARN_CONF_DIR")))
        {
            return Finding.Bad("Spark", needed: false, "The master is yarn, but HADOOP_CONF_DIR is not set.", "Set it to the cluster's Hadoop settings, here or in Spark's conf/spark-env.sh.");
        }

        var run = await ToolRun.OfAsync(submit, "--version");
        return run.Succeeded
            ? Finding.Ok("Spark", SparkVersion().Match(run.Output) is { Success: true } version ? $"{version.Groups[1]}, at {submit}" : submit)
            : Finding.Bad("Spark", NeedsSpark, $"{submit} --version failed: {run.LastLine}", "Run that command to see why. Most often Java is missing, or JAVA_HOME is wrong.");
    }

    private async Task<Finding> JavaAsync(Task<Finding> spark)
    {
        var needed = NeedsSpark || settings.IsSet(Flags.ExpansionJar);
        var java = environment("JAVA_HOME") is { Length: > 0 } home ? Path.Combine(home, "bin", "java") : "java";
        var run = await ToolRun.OfAsync(java, "-version");
        if (!run.Succeeded || JavaVersion().Match(run.Output) is not { Success: true } version)
        {
            return Finding.Bad("Java", needed, $"{java} does not run: {run.LastLine}", $"Spark and {Flags.ExpansionJar} need it. Install Java 17, and put it on the PATH or in JAVA_HOME.");
        }

        var least = await spark is { Status: "ok", Detail: ['4', '.', ..] } ? 17 : 8;
        return int.Parse(version.Groups[2].Value, CultureInfo.InvariantCulture) < least
            ? Finding.Bad("Java", needed, $"Java {version.Groups[1]} is too old: this Spark needs {least} or later.", "Install Java 17, and point JAVA_HOME at it.")
            : Finding.Ok("Java", $"{version.Groups[1]}{(java == "java" ? "" : $", at {java}")}");
    }

    private async Task<Finding> DockerAsync()
    {
        var docker = settings.Get(Flags.DockerCommand);
        var needed = !NeedsSpark && settings.Get(Flags.AllowEnvironment) is ["docker"];
        const string Otherwise = "Or submit jobs with --environment_type=LOOPBACK, PROCESS or EXTERNAL.";
        var run = await ToolRun.OfAsync(docker, "version");
        return run.Succeeded ? Finding.Ok("Docker", $"{docker} answers, so DOCKER environments can run.")
            : !run.Started ? Finding.Bad("Docker", needed, $"{docker} does not run: {run.LastLine}", $"Install Docker, or give {Flags.DockerCommand}=podman. {Otherwise}")
            : Finding.Bad("Docker", needed, $"{docker} cannot reach its engine: {run.LastLine}", $"Start the engine, and let {Environment.UserName} use it (the docker group). {Otherwise}");
    }

    private Finding Port(string check, string host, Flag<int> flag)
    {
        var port = settings.Get(flag);
        if (port <= 0)
        {
            return Finding.Ok(check, port == 0 ? "A free one will be picked." : "Turned off.");
        }

        try
        {
            Listeners.Bind(host.Trim('[', ']'), port).Sockets.ToList().ForEach(socket => socket.Dispose());
            return Finding.Ok(check, $"{port} is free on {host}.");
        }
        catch (SocketException error) when (error.SocketErrorCode == SocketError.AddressAlreadyInUse)
        {
            var needed = flag == Flags.JobPort || settings.IsSet(flag);
            return Finding.Bad(check, needed, $"{port} is in use{(needed ? "" : ", so another would be used")}.", $"Stop what listens there, which may be a job server, or give another {flag}.");
        }
        catch (Exception error) when (error is SocketException or ArgumentException)
        {
            return Finding.Bad(check, needed: true, $"Cannot listen on {host}, port {port}: {error.Message}", $"Give a host that is an address of this machine, and a {flag} above 1023.");
        }
    }

    private Finding DataFolderFinding()
    {
        const string Check = "Data folder";
        var (chosen, otherwise) = (settings.Get(Flags.DataDir), $"give another {Flags.DataDir}");
        if ((chosen ?? (DataFolder.DefaultRoot is { } root ? Path.Combine(root, $"{settings.Get(Flags.JobPort)}") : null)) is not { } path)
        {
            return Finding.Bad(Check, needed: false, "There is no home folder, so the history would be lost at each stop.", $"Give a {Flags.DataDir}.");
        }

        return DataFolder.IsInUse(path)
            ? Finding.Bad(Check, chosen is not null, $"Another server is using {path}.", $"Stop it, or {otherwise}.")
            : Folder(Check, path, chosen is not null, otherwise);
    }
}
