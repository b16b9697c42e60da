using System.Collections.Concurrent;
using JobServer.Model;
using JobServer.Protocol;
using JobServer.Shuffle;
using JobServer.Storage;
using JobServer.Storage.Tables;

namespace JobServer.Worker.Files;

/// <summary>
/// How a task reads and writes files that outlive it. Reads go through the worker's cache, and otherwise to the job's store
/// or the engine's broadcasts. The cache owns the files that are opened here. Any thread may call it.
/// </summary>
internal sealed class TaskFiles(FileCache cache, ScratchSpace scratch, ITaskHost host)
{
    private const int CompareBytes = 64 << 10;

    /// <summary>Where each local copy that the task has opened came from.</summary>
    private readonly ConcurrentDictionary<DataFile, Origin> _opened = new();
    private readonly ConcurrentQueue<string> _uploaded = new();

    public ScratchSpace Scratch => scratch;

    /// <summary>The names of the files that <see cref="Upload"/> has given to the cache.</summary>
    public IReadOnlyList<string> Uploaded => [.. _uploaded];

    /// <summary>Creates a local file. The caller owns it, until it passes it to <see cref="Upload"/> and that succeeds.</summary>
    public DataFile Create() => DataFile.Create(scratch);

    /// <summary>Opens a file of the job's store.</summary>
    public DataFile Open(string name) => Open(new Origin(name, host.Store.Download));

    public SortedRun OpenStateRun(FileRange range) => cache.OpenRun(Open(range.File), range);

    public SortedRun OpenSideInputRun(FileRange range) => cache.OpenRun(Open(new Origin(range.File, host.FetchBroadcast)), range);

    /// <summary>Copies a file to the job's store, and gives it to the cache so that the next task here need not fetch it.</summary>
    /// <param name="runs">The sorted runs in the file, if it has any.</param>
    public void Upload(DataFile file, string name, IEnumerable<SortedRun> runs)
    {
        host.Store.Upload(file.Path, name);
        cache.Add(name, file, runs);
        _uploaded.Enqueue(name);
    }

    /// <summary>If the task failed on a damaged file, fetches that file again to learn whether the original is damaged too.</summary>
    /// <returns>
    /// A FATAL failure if it is, and a LOST one if only the local copy was, so that the task is tried again. Any other exception is
    /// returned as it is.
    /// </returns>
    public Exception Diagnose(Exception failure)
    {
        if (failure is not DamagedFileException damaged || !_opened.TryGetValue(damaged.File, out var origin))
        {
            return failure;
        }

        // Whatever harmed one copy may have harmed others, and a task has too few attempts to find them one by one.
        foreach (var (copy, copyOrigin) in _opened)
        {
            cache.Distrust(copyOrigin.Name, copy);
        }

        try
        {
            if (HaveSameBytes(damaged.File, Open(origin)))
            {
                return damaged.InStore(origin.Name, host.Store);
            }
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException or ObjectDisposedException)
        {
            return e;
        }

        var message = $"The worker's copy of the file {origin.Name}, at {damaged.File.Path}, was damaged. It has been fetched again.";
        return new FailureException(Failure.Types.Kind.Lost, message, damaged);
    }

    private static bool HaveSameBytes(DataFile suspect, DataFile fresh)
    {
        if (suspect.Length != fresh.Length)
        {
            return false;
        }

        var suspectBytes = new byte[CompareBytes];
        var freshBytes = new byte[CompareBytes];
        try
        {
            for (var offset = 0L; offset < fresh.Length; offset += CompareBytes)
            {
                var length = (int)Math.Min(CompareBytes, fresh.Length - offset);
                suspect.Read(offset, suspectBytes.AsSpan(0, length));
                fresh.Read(offset, freshBytes.AsSpan(0, length));
                if (!suspectBytes.AsSpan(0, length).SequenceEqual(freshBytes.AsSpan(0, length)))
                {
                    return false;
                }
            }

            return true;
        }
        catch (InvalidDataException)
        {
            // The copy was cut short after it had been opened.
            return false;
        }
    }

    private DataFile Open(Origin origin)
    {
        var file = cache.Get(origin.Name, origin.Fetch);
        _opened.TryAdd(file, origin);
        return file;
    }

    /// <param name="Fetch">Takes the name and a local path, and writes the file there.</param>
    private sealed record Origin(string Name, Action<string, string> Fetch);
}
