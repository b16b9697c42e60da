using System.Diagnostics;

namespace JobServer.Platform;

/// <summary>
/// A shell that cleans up after a <see cref="ChildProcess"/>, even if this process is killed first. It waits for its standard input to
/// close, which happens when the child is stopped and also when this process dies for any reason.
/// </summary>
internal static class ProcessWatchdog
{
    // The arguments are a folder to remove, and then a clean-up command. The script:
    // 1. reads the child's process id, which is also the id of its process group and of its session;
    // 2. waits for the end of its input;
    // 3. kills the process group;
    // 4. kills the rest of the session, where there is a /proc to find it in, because Beam's boot programs put the SDK in a process
    //    group of its own. It looks up to three times, since a process may fork meanwhile;
    // 5. runs the clean-up command and removes the folder, which it does even if the child never started.
    private const string Script = """
        trap '' HUP INT TERM PIPE
        exec >/dev/null 2>&1
        folder=$1; shift
        if read -r pid; then
          read -r _
          kill -s KILL -- "-$pid"
          for pass in 1 2 3; do
            found=$(grep -ls ") [^Z] [0-9]* [0-9]* $pid " /proc/[0-9]*/stat)
            [ -n "$found" ] || break
            for stat in $found; do stat=${stat#/proc/}; kill -s KILL "${stat%/stat}"; done
          done
        fi
        [ $# -eq 0 ] || "$@"
        [ -z "$folder" ] || rm -rf -- "$folder" || { chmod -R u+rwx "$folder"; rm -rf -- "$folder"; }
        """;

    /// <summary>Starts a watchdog. The caller writes the child's process id to its standard input, as one line.</summary>
    /// <returns>Null on Windows, which has no such shell.</returns>
    public static Process? Start(ChildCommand command)
    {
        if (OperatingSystem.IsWindows())
        {
            return null;
        }

        string[] arguments = ["/bin/sh", "-c", Script, "harness-watchdog", command.Folder ?? "", .. command.CleanUp];
        return Process.Start(ProcessSessions.StartInfo(arguments));
    }
}
