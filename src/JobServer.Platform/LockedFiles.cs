using System.Runtime.InteropServices;
using Microsoft.Win32.SafeHandles;

namespace JobServer.Platform;

/// <summary>Reads what the holder of a lock file has written in it. Any thread may call it.</summary>
public static partial class LockedFiles
{
    private const int MaxLength = 500;

    // O_RDONLY, which has this value on both Linux and macOS.
    private const int ReadOnly = 0;

    /// <returns>The start of the file's first line. It is empty if the file cannot be read.</returns>
    public static string ReadFirstLine(string path)
    {
        // Windows enforces the lock. Elsewhere it is advisory, but .NET would ask for a shared one if it opened the file.
        var descriptor = OperatingSystem.IsWindows() ? -1 : Open(path, ReadOnly);
        if (descriptor < 0)
        {
            return "";
        }

        using var handle = new SafeFileHandle(descriptor, ownsHandle: true);
        var bytes = new byte[MaxLength];
        var length = RandomAccess.Read(handle, bytes, fileOffset: 0);
        return System.Text.Encoding.UTF8.GetString(bytes, 0, length).Split('\n')[0];
    }

    [LibraryImport("libc", EntryPoint = "open", StringMarshalling = StringMarshalling.Utf8)]
    private static partial int Open(string path, int flags);
}
