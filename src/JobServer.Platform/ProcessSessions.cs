using System.Diagnostics;

namespace JobServer.Platform;

/// <summary>
/// Starts commands in Unix sessions of their own, which .NET has no option for. A session lets <see cref="ProcessWatchdog"/> find all
/// of a command's descendants, and keeps a terminal's Ctrl+C from reaching them.
/// </summary>
internal static class ProcessSessions
{
    private const string PerlSetsid = "use POSIX; setsid(); exec { $ARGV[0] } @ARGV; print STDERR qq($ARGV[0]: $!\\n); exit 127";

    private static readonly string[] Wrapper = FindWrapper();

    /// <summary>Describes a command that runs in a new session where that is possible, with a pipe as its standard input.</summary>
    public static ProcessStartInfo StartInfo(IReadOnlyList<string> arguments)
    {
        string[] commandLine = [.. Wrapper, .. arguments];
        return new ProcessStartInfo(commandLine[0], commandLine[1..]) { RedirectStandardInput = true };
    }

    /// <returns>The arguments to put before a command, or none if there is no program that can start a session.</returns>
    private static string[] FindWrapper()
    {
        if (OperatingSystem.IsWindows())
        {
            return [];
        }

        if (FindProgram("setsid") is { } setsid)
        {
            return [setsid, "--"];
        }

        // macOS has no setsid, but it has Perl.
        if (FindProgram("perl") is { } perl)
        {
            return [perl, "-e", PerlSetsid, "--"];
        }

        return [];
    }

    private static string? FindProgram(string name)
    {
        var searchPath = $"/usr/bin:/bin:{Environment.GetEnvironmentVariable("PATH")}";
        var folders = searchPath.Split(':').Where(Path.IsPathRooted);
        return folders.Select(folder => Path.Combine(folder, name)).FirstOrDefault(File.Exists);
    }
}
