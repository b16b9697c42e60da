using System.Globalization;
using System.IO.Hashing;
using System.Text;
using JobServer.Configuration;
using JobServer.Hosting;
using JobServer.Platform;
using Microsoft.Extensions.Logging;
using FilePath = System.IO.Path;

namespace JobServer.History;

/// <summary>The folder that holds a server's history and working files. It is locked for as long as the server runs.</summary>
internal sealed class DataFolder : IDisposable
{
    private const string RootName = "beam-job-server";
    private const string TemporaryPrefix = "beam-job-server-temp-";
    private const string LockFileName = "server.lock";
    private const string PidFileName = "server.pid";

    // The HResult of the IOException that .NET throws when another process has locked a file.
    private const int LinuxWouldBlock = 11;
    private const int MacOSWouldBlock = 35;
    private const int WindowsSharingViolation = unchecked((int)0x80070020);

    private readonly FileStream _lockFile;

    private DataFolder(string path, bool isTemporary)
    {
        Path = FilePath.TrimEndingDirectorySeparator(path);
        IsTemporary = isTemporary;
        Folders.CreatePrivate(Path);
        _lockFile = TakeLock(Path);
        try
        {
            Folders.TryDelete(WorkFolder);
            Folders.CreatePrivate(WorkFolder);
            File.WriteAllText(PathOf(PidFileName), Environment.ProcessId.ToString(CultureInfo.InvariantCulture));
            CreatePrivateHistoryFile();
        }
        catch
        {
            _lockFile.Dispose();
            throw;
        }
    }

    /// <summary>The parent of the default data folders, or null if the user has no home folder.</summary>
    public static string? DefaultRoot
    {
        get
        {
            var stateHome = Environment.GetEnvironmentVariable("XDG_STATE_HOME");
            if (stateHome is not null && stateHome.StartsWith('/'))
            {
                return FilePath.Combine(stateHome, RootName);
            }

            // In a container, a user with no home folder has "/" or nothing here.
            var home = Environment.GetFolderPath(Environment.SpecialFolder.UserProfile);
            return home.Length > 1 ? FilePath.Combine(home, ".local", "state", RootName) : null;
        }
    }

    public string Path { get; }

    /// <summary>Whether the folder is removed when the server stops.</summary>
    public bool IsTemporary { get; }

    /// <summary>The file of the <see cref="JobHistory"/>.</summary>
    public string HistoryFile => PathOf("history.db");

    /// <summary>
    /// The folder for spills and the files of running jobs. It is emptied at each start, so it has a name that a user's own folder
    /// is unlikely to have.
    /// </summary>
    public string WorkFolder => PathOf("beam-work");

    /// <summary>Opens the folder that <c>--data-dir</c> names, or else the job port's default folder, or else a temporary one.</summary>
    /// <exception cref="StartupException">The folder that the operator named cannot be used, or no folder can.</exception>
    public static DataFolder Open(ServerSettings settings, string? defaultRoot, ILogger logger)
    {
        if (settings.Get(Flags.DataDir) is { } chosenPath)
        {
            return OpenChosen(chosenPath);
        }

        if (!IsShortLivedServer(settings) && TryOpenDefault(defaultRoot, settings.Get(Flags.JobPort), logger) is { } defaultFolder)
        {
            return defaultFolder;
        }

        var temporary = TryOpenTemporary(defaultRoot) ?? TryOpenTemporary(FilePath.GetTempPath());
        if (temporary is null)
        {
            throw new StartupException($"Neither the home folder nor {FilePath.GetTempPath()} can be written. Give a {Flags.DataDir}.");
        }

        return temporary;
    }

    /// <summary>Whether a running server holds the folder.</summary>
    public static bool IsInUse(string folder)
    {
        try
        {
            using var probe = new FileStream(FilePath.Combine(folder, LockFileName), FileMode.Open, FileAccess.Read, FileShare.Read);
            return false;
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            return MeansLocked(e);
        }
    }

    /// <summary>Whether a file could not be opened because another process has locked it.</summary>
    public static bool MeansLocked(Exception error) => error.HResult is LinuxWouldBlock or MacOSWouldBlock or WindowsSharingViolation;

    /// <summary>The folder for this server's staged artifacts. It is the same after a restart.</summary>
    /// <param name="sharedFolder">The <c>--artifacts-dir</c>, in which each of several servers has a folder of its own.</param>
    public string ArtifactsIn(string? sharedFolder)
    {
        if (sharedFolder is null)
        {
            return PathOf("beam-artifacts");
        }

        var pathHash = XxHash64.HashToUInt64(Encoding.UTF8.GetBytes(Path));
        return FilePath.Combine(sharedFolder, $"beam-artifacts-{pathHash:x16}");
    }

    /// <summary>Where the job that this one updates leaves its savepoint. It is the same after a restart.</summary>
    public string UpdateFolder(string jobId) => FilePath.GetFullPath(FilePath.Combine(PathOf("beam-updates"), jobId));

    public void Dispose()
    {
        Folders.TryDelete(IsTemporary ? Path : WorkFolder);
        Folders.TryDelete(PathOf(PidFileName));
        _lockFile.Dispose();
    }

    /// <summary>A server that an SDK starts for one script has ports picked at random, and nobody comes back for its history.</summary>
    private static bool IsShortLivedServer(ServerSettings settings) =>
        settings.Get(Flags.JobPort) == 0 || (settings.Get(Flags.ArtifactPort) == 0 && settings.Get(Flags.ExpansionPort) == 0);

    private static DataFolder OpenChosen(string path)
    {
        var folder = TryOpen(path, isTemporary: false, out var problem);
        if (folder is null)
        {
            throw new StartupException($"Cannot use the data folder {path}: {problem} Give another {Flags.DataDir}.");
        }

        return folder;
    }

    private static DataFolder? TryOpenDefault(string? root, int jobPort, ILogger logger)
    {
        if (root is null)
        {
            logger.DataFolderUnusable("~", "there is no home folder.");
            return null;
        }

        var path = FilePath.Combine(root, $"{jobPort}");
        var folder = TryOpen(path, isTemporary: false, out var problem);
        if (folder is null)
        {
            logger.DataFolderUnusable(path, problem);
        }

        return folder;
    }

    private static DataFolder? TryOpenTemporary(string? root)
    {
        if (root is null)
        {
            return null;
        }

        var path = FilePath.Combine(root, TemporaryPrefix + Guid.NewGuid().ToString("N"));
        var folder = TryOpen(path, isTemporary: true, out _);
        if (folder is not null)
        {
            RemoveAbandonedFolders(root);
        }

        return folder;
    }

    private static DataFolder? TryOpen(string path, bool isTemporary, out string problem)
    {
        try
        {
            problem = "";
            return new DataFolder(path, isTemporary);
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            problem = e.Message.TrimEnd('.') + ".";
            return null;
        }
    }

    /// <summary>Removes the temporary folders of servers that were killed.</summary>
    private static void RemoveAbandonedFolders(string root)
    {
        foreach (var folder in new DirectoryInfo(root).GetDirectories(TemporaryPrefix + "*"))
        {
            try
            {
                // A folder with no pid file may be that of a server that is starting, and has yet to take the lock.
                if (folder.LinkTarget is null && File.Exists(FilePath.Combine(folder.FullName, PidFileName)))
                {
                    using var lockFile = TakeLock(folder.FullName);
                    Folders.TryDelete(folder.FullName);
                }
            }
            catch (Exception e) when (e is IOException or UnauthorizedAccessException)
            {
                // Its server is running, or it belongs to another user.
            }
        }
    }

    /// <exception cref="IOException">Another server holds the lock.</exception>
    private static FileStream TakeLock(string folder)
    {
        try
        {
            return new FileStream(FilePath.Combine(folder, LockFileName), FileMode.OpenOrCreate, FileAccess.ReadWrite, FileShare.None);
        }
        catch (IOException e) when (MeansLocked(e))
        {
            var pidFile = FilePath.Combine(folder, PidFileName);
            var process = File.Exists(pidFile) ? $" (process {File.ReadAllText(pidFile)})" : "";
            throw new IOException($"another server{process} is using it.", e);
        }
    }

    /// <summary>
    /// The history holds the secrets of jobs that can resume, so only this user may read it. SQLite gives its other files the same mode.
    /// </summary>
    private void CreatePrivateHistoryFile()
    {
        if (OperatingSystem.IsWindows() || File.Exists(HistoryFile))
        {
            return;
        }

        var options = new FileStreamOptions
        {
            Mode = FileMode.CreateNew,
            Access = FileAccess.Write,
            UnixCreateMode = UnixFileMode.UserRead | UnixFileMode.UserWrite,
        };
        new FileStream(HistoryFile, options).Dispose();
    }

    private string PathOf(string name) => FilePath.Combine(Path, name);
}
