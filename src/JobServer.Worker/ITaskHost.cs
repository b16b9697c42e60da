using JobServer.Model;
using JobServer.Shuffle;
using JobServer.Storage;

namespace JobServer.Worker;

/// <summary>
/// The engine's side of one attempt at a task. Blocks are opaque to it. Calls block, and may come from several
/// threads at once, though <see cref="ReadInput"/> comes from one at a time.
/// </summary>
public interface ITaskHost
{
    /// <summary>The job's store of state files.</summary>
    IFileStore Store { get; }

    /// <summary>Where the block that was last read lies, if that is in a local file that outlasts the attempt.</summary>
    Extent? InputOnDisk => null;

    /// <summary>
    /// Appends the next block to <paramref name="block"/>. All blocks of the spec's first read come first, in any order,
    /// then those of the second, and so on.
    /// </summary>
    /// <returns>False when there are no more.</returns>
    bool ReadInput(ByteBuffer block);

    /// <summary>Copies a block into a bucket of this step.</summary>
    void WriteOutput(int bucket, ReadOnlySpan<byte> block);

    /// <summary>Writes a broadcast to a new local file.</summary>
    void FetchBroadcast(string name, string localPath);

    /// <summary>Reserves an idle slot while this task splits its work. Disposing the result gives the slot back.</summary>
    /// <returns>Null if there is none, or the engine does not lend them.</returns>
    IDisposable? TryBorrowSlot();
}
