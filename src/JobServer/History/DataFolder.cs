using System.Globalization;
using System.Text;
using JobServer.Configuration;
using JobServer.Hosting;
using JobServer.Platform;
using Microsoft.Extensions.Logging;

namespace JobServer.History;

/// <summary>The folder that holds a server's history and working files, locked for as long as the server runs.</summary>
internal sealed class DataFolder : IDisposable
{
    private const string TemporaryPrefix = "beam-job-server-temp-";
    private const string LockName = "server.lock";
    private const string PidName = "server.pid";

    private readonly FileStream _held;

    private DataFolder(string path, bool temporary)
    {
        (Path, IsTemporary) = (System.IO.Path.TrimEndingDirectorySeparator(path), temporary);
        Folders.CreatePrivate(Path);
        _held = Lock(Path);
        try
        {
            Folders.TryDelete(Work);
            Folders.CreatePrivate(Work);
            File.WriteAllText(In(PidName), Environment.ProcessId.ToString(CultureInfo.InvariantCulture));

            // The history holds the options of jobs that can resume. SQLite gives its other files this one's mode.
            if (!OperatingSystem.IsWindows() && !File.Exists(History))
            {
                new FileStream(History, new FileStreamOptions { Mode = FileMode.CreateNew, Access = FileAccess.Write, UnixCreateMode = UnixFileMode.UserRead | UnixFileMode.UserWrite }).Dispose();
            }
        }
        catch
        {
            _held.Dispose();
            throw;
        }
    }

    public string Path { get; }

    /// <summary>It is removed when the server stops.</summary>
    public bool IsTemporary { get; }

    public string History => In("history.db");

    /// <summary>For spills and the files of running jobs. It is emptied at each start, so its name is one that no user's folder has.</summary>
    public string Work => In("beam-work");

    /// <summary>Where each default data folder is.</summary>
    public static string? DefaultRoot =>
        Environment.GetEnvironmentVariable("XDG_STATE_HOME") is ['/', ..] state ? System.IO.Path.Combine(state, "beam-job-server")
        : Environment.GetFolderPath(Environment.SpecialFolder.UserProfile) is { Length: > 1 } home ? System.IO.Path.Combine(home, ".local", "state", "beam-job-server")
        : null;

    /// <exception cref="StartupException">The folder that the operator named cannot be used.</exception>
    public static DataFolder Open(ServerSettings settings, string? defaultRoot, ILogger logger)
    {
        if (settings.Get(Flags.DataDir) is { } chosen)
        {
            return TryOpen(chosen, temporary: false, out var problem) ?? throw new StartupException($"Cannot use the data folder {chosen}: {problem} Give another {Flags.DataDir}.");
        }

        // Servers that an SDK starts for one script have ports picked at random, and nobody comes back for their history.
        var port = settings.Get(Flags.JobPort);
        var passing = port == 0 || (settings.Get(Flags.ArtifactPort) == 0 && settings.Get(Flags.ExpansionPort) == 0);
        if (!passing)
        {
            var (path, problem) = (defaultRoot is null ? "~" : System.IO.Path.Combine(defaultRoot, $"{port}"), "there is no home folder.");
            if (defaultRoot is not null && TryOpen(path, temporary: false, out problem) is { } usual)
            {
                return usual;
            }

            logger.DataFolderUnusable(path, problem);
        }

        return OpenTemporary(defaultRoot) ?? OpenTemporary(System.IO.Path.GetTempPath())
            ?? throw new StartupException($"Neither the home folder nor {System.IO.Path.GetTempPath()} can be written. Give a {Flags.DataDir}.");
    }

    /// <summary>A running server holds the folder.</summary>
    public static bool IsInUse(string folder)
    {
        try
        {
            new FileStream(System.IO.Path.Combine(folder, LockName), FileMode.Open, FileAccess.Read, FileShare.Read).Dispose();
            return false;
        }
        catch (Exception error) when (error is IOException or UnauthorizedAccessException)
        {
            return IsLocked(error);
        }
    }

    /// <summary>This server's own part of <c>--artifacts-dir</c>, which several servers may share. It is the same after a restart.</summary>
    public string ArtifactsIn(string? shared) => shared is null
        ? In("beam-artifacts")
        : System.IO.Path.Combine(shared, $"beam-artifacts-{System.IO.Hashing.XxHash64.HashToUInt64(Encoding.UTF8.GetBytes(Path)):x16}");

    public void Dispose()
    {
        Folders.TryDelete(IsTemporary ? Path : Work);
        Folders.TryDelete(In(PidName));
        _held.Dispose();
    }

    // EWOULDBLOCK on Linux and on macOS, and Windows' sharing violation.
    private static bool IsLocked(Exception error) => error.HResult is 11 or 35 or unchecked((int)0x80070020);

    private static FileStream Lock(string folder)
    {
        var path = System.IO.Path.Combine(folder, LockName);
        try
        {
            return new FileStream(path, FileMode.OpenOrCreate, FileAccess.ReadWrite, FileShare.None);
        }
        catch (IOException error) when (IsLocked(error))
        {
            var pid = System.IO.Path.Combine(folder, PidName);
            throw new IOException($"another server{(File.Exists(pid) ? $" (process {File.ReadAllText(pid)})" : "")} is using it.", error);
        }
    }

    private static DataFolder? TryOpen(string path, bool temporary, out string problem)
    {
        try
        {
            problem = "";
            return new DataFolder(path, temporary);
        }
        catch (Exception error) when (error is IOException or UnauthorizedAccessException)
        {
            problem = error.Message.TrimEnd('.') + ".";
            return null;
        }
    }

    private static DataFolder? OpenTemporary(string? root)
    {
        var folder = root is null ? null : TryOpen(System.IO.Path.Combine(root, TemporaryPrefix + Guid.NewGuid().ToString("N")), temporary: true, out _);

        // A server that was killed leaves its folder. The pid file shows that it got as far as taking the lock.
        foreach (var other in folder is null ? [] : new DirectoryInfo(root!).GetDirectories(TemporaryPrefix + "*"))
        {
            try
            {
                if (other.LinkTarget is null && File.Exists(System.IO.Path.Combine(other.FullName, PidName)))
                {
                    using var abandoned = Lock(other.FullName);
                    Folders.TryDelete(other.FullName);
                }
            }
            catch (Exception error) when (error is IOException or UnauthorizedAccessException)
            {
                // Its server is running.
            }
        }

        return folder;
    }

    private string In(string name) => System.IO.Path.Combine(Path, name);
}
