namespace JobServer.Spark;

/// <summary>Temporary files and folders.</summary>
internal static class Scratch
{
    /// <summary>Makes a new folder that only this user can read.</summary>
    public static string NewFolder(string parent, string prefix)
    {
        var path = Path.GetFullPath(Path.Combine(parent, prefix + Guid.NewGuid().ToString("N")));
        Directory.CreateDirectory(parent);
        return (OperatingSystem.IsWindows()
            ? Directory.CreateDirectory(path)
            : Directory.CreateDirectory(path, UnixFileMode.UserRead | UnixFileMode.UserWrite | UnixFileMode.UserExecute)).FullName;
    }

    /// <summary>A path for a new file.</summary>
    public static string NewPath(string folder) => Path.Combine(Directory.CreateDirectory(folder).FullName, Guid.NewGuid().ToString("N"));

    /// <summary>Removes a file or a folder, if it can.</summary>
    public static void Remove(string path)
    {
        try
        {
            if (Directory.Exists(path))
            {
                Directory.Delete(path, recursive: true);
            }
            else
            {
                File.Delete(path);
            }
        }
        catch (Exception error) when (error is IOException or UnauthorizedAccessException or ArgumentException)
        {
            // Its parent is removed later, by the server or by Spark.
        }
    }
}
