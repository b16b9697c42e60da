using System.Net.Sockets;
using JobServer.Configuration;
using JobServer.History;
using JobServer.Hosting;
using JobServer.Security;

namespace JobServer.Commands;

/// <summary>
/// The <c>doctor</c> command, which checks what a server with some flags would need of this machine. It leaves nothing behind.
/// Ports, folders and libraries are checked here, and other programs in <see cref="ToolChecks"/>.
/// </summary>
internal sealed class Doctor(ServerSettings settings, Func<string, string?> environment)
{
    private const long MinFreeBytes = FlagValues.Gibibyte;

    public async Task<DoctorReport> CheckAsync()
    {
        var findings = await new ToolChecks(settings, environment).CheckAsync();

        var jobHost = settings.Get(Flags.JobHost);
        findings.Add(CheckPort("Job port", jobHost, Flags.JobPort));
        findings.Add(CheckPort("Artifact port", jobHost, Flags.ArtifactPort));
        findings.Add(CheckPort("Expansion port", jobHost, Flags.ExpansionPort));
        findings.Add(CheckPort("UI port", settings.Get(Flags.UiHost) ?? jobHost, Flags.UiPort));

        findings.Add(CheckDataFolder());
        if (settings.Get(Flags.ArtifactsDir) is { } artifacts)
        {
            findings.Add(CheckFolder("Artifacts folder", artifacts, isRequired: true, alternative: $"give another {Flags.ArtifactsDir}"));
        }

        findings.Add(CheckFolder("Temporary folder", Path.GetTempPath(), isRequired: false, alternative: "set TMPDIR"));
        findings.Add(CheckLoads(
            "SQLite",
            SqliteLibrary.Load,
            success: "The library for the job history loads.",
            remedy: "Copy the whole published folder, and not the executable alone."));
        if (settings.IsSet(Flags.TlsCert))
        {
            findings.Add(CheckLoads(
                "TLS",
                () => Tls.Load(settings),
                success: "The certificate and its key load.",
                remedy: "Give PEM files, with the key that belongs to the certificate."));
        }

        return new DoctorReport(findings);
    }

    private static Finding CheckLoads(string check, Action load, string success, string remedy)
    {
        try
        {
            load();
            return Finding.Ok(check, success);
        }
        catch (StartupException e)
        {
            return Finding.Failed(check, isRequired: true, e.Message, remedy);
        }
    }

    /// <param name="alternative">How to choose another folder, as the end of a sentence.</param>
    private static Finding CheckFolder(string check, string path, bool isRequired, string alternative)
    {
        // The server would make a missing folder, so what counts is whether its nearest existing ancestor can be written.
        var existing = NearestExistingPath(path);
        long freeBytes;
        try
        {
            var probe = Path.Combine(existing, $".beam-doctor-{Guid.NewGuid():N}");
            File.Create(probe, bufferSize: 1, FileOptions.DeleteOnClose).Dispose();
            freeBytes = new DriveInfo(existing).AvailableFreeSpace;
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            return Finding.Failed(
                check,
                isRequired,
                detail: File.Exists(existing) ? $"{existing} is a file." : $"{existing} cannot be written.",
                remedy: $"Make it a folder that {Environment.UserName} can write, or {alternative}.");
        }

        var free = TextFormat.Bytes(freeBytes);
        if (freeBytes < MinFreeBytes)
        {
            return Finding.Failed(
                check,
                isRequired: false,
                detail: $"{path} has only {free} free.",
                remedy: $"Make room for artifacts and spills, or {alternative}.");
        }

        var verb = existing == path ? "written" : "made";
        return Finding.Ok(check, $"{path} can be {verb}, with {free} free.");
    }

    private static string NearestExistingPath(string path)
    {
        if (Path.Exists(path) || Path.GetDirectoryName(path) is not { } parent)
        {
            return path;
        }

        return NearestExistingPath(parent);
    }

    private Finding CheckPort(string check, string host, Flag<int> flag)
    {
        var port = settings.Get(flag);
        if (port <= 0)
        {
            return Finding.Ok(check, port == 0 ? "A free one will be picked." : "Turned off.");
        }

        try
        {
            BoundPort.Bind(host.Trim('[', ']'), port).Close();
            return Finding.Ok(check, $"{port} is free on {host}.");
        }
        catch (SocketException e) when (e.SocketErrorCode == SocketError.AddressAlreadyInUse)
        {
            // The server moves to a free port, unless it is the job port or the operator chose it.
            var isRequired = flag == Flags.JobPort || settings.IsSet(flag);
            return Finding.Failed(
                check,
                isRequired,
                detail: isRequired ? $"{port} is in use." : $"{port} is in use, so another would be used.",
                remedy: $"Stop what listens there, which may be a job server, or give another {flag}.");
        }
        catch (Exception e) when (e is SocketException or ArgumentException)
        {
            return Finding.Failed(
                check,
                isRequired: true,
                detail: $"Cannot listen on {host}, port {port}: {e.Message}",
                remedy: $"Give a host that is an address of this machine, and a {flag} above 1023.");
        }
    }

    private Finding CheckDataFolder()
    {
        const string Check = "Data folder";
        var path = settings.Get(Flags.DataDir) ?? DefaultDataFolder();
        if (path is null)
        {
            return Finding.Failed(
                Check,
                isRequired: false,
                detail: "There is no home folder, so the history would be lost at each stop.",
                remedy: $"Give a {Flags.DataDir}.");
        }

        // The server can do without its default folder, but not without one that the operator chose.
        var isRequired = settings.IsSet(Flags.DataDir);
        var alternative = $"give another {Flags.DataDir}";
        if (DataFolder.IsInUse(path))
        {
            return Finding.Failed(Check, isRequired, $"Another server is using {path}.", $"Stop it, or {alternative}.");
        }

        return CheckFolder(Check, path, isRequired, alternative);
    }

    private string? DefaultDataFolder() =>
        DataFolder.DefaultRoot is { } root ? Path.Combine(root, $"{settings.Get(Flags.JobPort)}") : null;
}
