namespace JobServer.Platform;

/// <summary>Makes and removes the folders that hold users' data, options and artifacts.</summary>
public static class Folders
{
    private const UnixFileMode OwnerOnly = UnixFileMode.UserRead | UnixFileMode.UserWrite | UnixFileMode.UserExecute;

    /// <summary>Makes a folder that only this user can enter, unless it exists.</summary>
    public static void CreatePrivate(string path)
    {
        if (OperatingSystem.IsWindows())
        {
            Directory.CreateDirectory(path);
        }
        else
        {
            Directory.CreateDirectory(path, OwnerOnly);
        }
    }

    /// <summary>Makes a private folder with a new name that starts with <paramref name="prefix"/>, and returns its full path.</summary>
    public static string NewPrivate(string parent, string prefix)
    {
        var path = Path.GetFullPath(Path.Combine(parent, prefix + UniqueName()));
        Directory.CreateDirectory(parent);
        CreatePrivate(path);
        return path;
    }

    /// <summary>Returns an unused path for a file in the folder, which is made if it is missing.</summary>
    public static string NewFilePath(string folder)
    {
        var created = Directory.CreateDirectory(folder);
        return Path.Combine(created.FullName, UniqueName());
    }

    /// <summary>Removes a temporary file or folder, if it can.</summary>
    public static void TryDelete(string path)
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
        catch (Exception e) when (e is IOException or UnauthorizedAccessException or ArgumentException)
        {
            // Its parent is removed later: by Spark, or by the server when it stops or next starts.
        }
    }

    private static string UniqueName() => Guid.NewGuid().ToString("N");
}
