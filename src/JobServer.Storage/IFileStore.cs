namespace JobServer.Storage;

/// <summary>
/// A flat folder that outlives tasks, for a job's state files and checkpoints. It is a local folder, or on Spark any Hadoop file system.
/// Names are made of letters, digits, dots and dashes. There is no rename, because object stores have no atomic one, so a file whose
/// upload failed may be left incomplete. Calls block, and throw <see cref="IOException"/> if they fail.
/// </summary>
public interface IFileStore
{
    /// <summary>The folder as the user knows it, for messages.</summary>
    string Location { get; }

    /// <summary>Stores a local file, which the caller keeps and never changes. It is durable when this returns.</summary>
    void Upload(string localPath, string name);

    /// <summary>Copies a stored file to a new local one, which the caller owns and never changes.</summary>
    /// <exception cref="FileNotFoundException">The store has no such file.</exception>
    void Download(string name, string localPath);

    /// <summary>Does nothing if there is no such file.</summary>
    void Delete(string name);

    /// <summary>Each file's length, by name. Empty if the folder does not exist.</summary>
    IReadOnlyDictionary<string, long> List();
}
