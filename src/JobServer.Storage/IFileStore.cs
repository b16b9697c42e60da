namespace JobServer.Storage;

/// <summary>
/// A flat folder that outlives tasks, for a job's state files and checkpoints. It is a local folder, or on Spark any Hadoop file system.
/// Names are made of letters, digits, dots and dashes. There is no rename, because object stores have no atomic one, so a file whose
/// upload failed may be left incomplete. Calls block, and throw <see cref="IOException"/> if they fail. A call that failed may be made
/// again, which is what <see cref="StoreRetries"/> does.
/// </summary>
public interface IFileStore
{
    /// <summary>The folder as the user knows it, for messages.</summary>
    string Location { get; }

    /// <summary>
    /// Stores a local file, which the caller keeps and never changes. It replaces whatever an earlier try has left under that name,
    /// and is durable when this returns.
    /// </summary>
    void Upload(string localPath, string name);

    /// <summary>Copies a stored file to a new local one, which the caller owns and never changes. A failure leaves no local file.</summary>
    /// <exception cref="FileNotFoundException">The store has no such file.</exception>
    void Download(string name, string localPath);

    /// <summary>Does nothing if there is no such file.</summary>
    void Delete(string name);

    /// <summary>Deletes files in any order, and goes on past those that it cannot delete.</summary>
    /// <exception cref="UndeletedFilesException">It names the files that may be left. All the others are gone.</exception>
    void DeleteAll(IReadOnlyList<string> names)
    {
        var undeleted = new List<string>();
        var error = "";
        foreach (var name in names)
        {
            try
            {
                Delete(name);
            }
            catch (Exception e) when (e is IOException or UnauthorizedAccessException)
            {
                undeleted.Add(name);
                error = e.Message;
            }
        }

        if (undeleted.Count > 0)
        {
            throw new UndeletedFilesException(error, undeleted);
        }
    }

    /// <summary>Each file's length, by name. Empty if the folder does not exist.</summary>
    IReadOnlyDictionary<string, long> List();
}
