using JobServer.Model;
using JobServer.Shuffle;

namespace JobServer.Storage;

/// <summary>
/// The local copy of a stored file is cut short, or fails a checksum. Whoever fetched the copy knows the file's name, and can find out
/// whether the original is damaged too.
/// </summary>
public sealed class DamagedFileException(DataFile file, Exception? cause = null) : IOException($"{file.Path} is damaged.", cause)
{
    public DataFile File { get; } = file;

    /// <summary>Reads bytes that the file must have.</summary>
    /// <exception cref="DamagedFileException">It ends before them, or the disk cannot give them.</exception>
    public static void ReadOrThrow(DataFile file, long offset, Span<byte> destination)
    {
        try
        {
            file.Read(offset, destination);
        }
        catch (Exception e) when (e is InvalidDataException or IOException)
        {
            throw new DamagedFileException(file, e);
        }
    }

    /// <summary>What the job fails with if the original is damaged.</summary>
    /// <param name="name">The file's name in the store.</param>
    public FailureException InStore(string name, IFileStore store) => FailureException.Fatal(
        $"The file {name} in {store.Location} is damaged: it is cut short, or does not match its checksums. " +
        "Put back a copy of it, or start the job from a savepoint or with an empty checkpoint_dir.",
        this);
}
