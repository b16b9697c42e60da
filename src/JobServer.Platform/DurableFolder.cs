using System.Runtime.InteropServices;
using Microsoft.Win32.SafeHandles;

namespace JobServer.Platform;

/// <summary>
/// Syncs folders, for the store that holds checkpoints. A file's name is part of its folder, so a new file survives a power cut only
/// once the folder has been synced too.
/// </summary>
public static partial class DurableFolder
{
    // O_RDONLY and EACCES, which have these values on both Linux and macOS.
    private const int ReadOnly = 0;
    private const int PermissionDenied = 13;

    /// <summary>Waits until the folder's list of names is on disk.</summary>
    /// <exception cref="UnauthorizedAccessException">It may not be read.</exception>
    /// <exception cref="IOException">It cannot be opened or synced.</exception>
    public static void Sync(string folder)
    {
        // Windows has no such call for a folder.
        if (OperatingSystem.IsWindows())
        {
            return;
        }

        // .NET refuses to open a folder as a file.
        var descriptor = Open(folder, ReadOnly);
        if (descriptor < 0)
        {
            var error = Marshal.GetLastPInvokeError();
            var message = $"The folder {folder} could not be opened to sync it: {Marshal.GetPInvokeErrorMessage(error)}";
            if (error == PermissionDenied)
            {
                throw new UnauthorizedAccessException(message);
            }

            throw new IOException(message);
        }

        using var handle = new SafeFileHandle(descriptor, ownsHandle: true);
        RandomAccess.FlushToDisk(handle);
    }

    [LibraryImport("libc", EntryPoint = "open", SetLastError = true, StringMarshalling = StringMarshalling.Utf8)]
    private static partial int Open(string path, int flags);
}
