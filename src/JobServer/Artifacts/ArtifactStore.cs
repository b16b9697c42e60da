using System.Security.Cryptography;
using JobServer.Platform;

namespace JobServer.Artifacts;

/// <summary>
/// The staged files of all jobs, in a folder that is this server's alone. Each file is named by its SHA-256, so jobs that stage the
/// same content share one file. Jobs hold files through their <see cref="JobArtifacts"/>. Any thread may call it.
/// </summary>
/// <param name="deleteUnused">Whether a file is deleted when no job holds it, as <c>--clean-artifacts-per-job</c> asks.</param>
internal sealed class ArtifactStore(string folder, bool deleteUnused)
{
    private const string PartialSuffix = ".part";

    private readonly Lock _lock = new();

    // The number of jobs that hold each file, by its SHA-256. A file that no job holds has no entry.
    private readonly Dictionary<string, int> _holderCounts = [];

    public string Folder => folder;

    public string PathOf(string sha256) => Path.Combine(folder, sha256);

    /// <summary>Stores content as it arrives, and holds it for <paramref name="owner"/>.</summary>
    /// <param name="durable">Whether the file must survive a loss of power.</param>
    /// <returns>The content's SHA-256, in lowercase hex.</returns>
    public async Task<string> AddAsync(
        IAsyncEnumerable<ReadOnlyMemory<byte>> chunks, JobArtifacts owner, bool durable, CancellationToken cancel)
    {
        Folders.CreatePrivate(folder);
        var partialPath = Path.Combine(folder, Path.GetRandomFileName() + PartialSuffix);
        try
        {
            var sha256 = await WriteAndHashAsync(chunks, partialPath, durable, cancel);
            lock (_lock)
            {
                // A file that a job holds is left in place. One that no job holds is replaced, because a crash may have torn it.
                if (!_holderCounts.ContainsKey(sha256) || !File.Exists(PathOf(sha256)))
                {
                    File.Move(partialPath, PathOf(sha256), overwrite: true);
                }

                // This is under the lock, so that another job's release cannot delete the file first.
                owner.Hold(sha256);
            }

            return sha256;
        }
        finally
        {
            Folders.TryDelete(partialPath);
        }
    }

    public void Hold(string sha256)
    {
        lock (_lock)
        {
            _holderCounts[sha256] = _holderCounts.GetValueOrDefault(sha256) + 1;
        }
    }

    public void Release(string sha256)
    {
        lock (_lock)
        {
            _holderCounts[sha256]--;
            if (_holderCounts[sha256] > 0)
            {
                return;
            }

            _holderCounts.Remove(sha256);
            if (deleteUnused)
            {
                Folders.TryDelete(PathOf(sha256));
            }
        }
    }

    /// <summary>Removes what an earlier server left. Call it once resumed jobs hold their files, and before any staging.</summary>
    public void RemoveLeftovers()
    {
        if (!Directory.Exists(folder))
        {
            return;
        }

        lock (_lock)
        {
            foreach (var path in Directory.GetFiles(folder))
            {
                var isPartial = path.EndsWith(PartialSuffix, StringComparison.Ordinal);
                var isHeld = _holderCounts.ContainsKey(Path.GetFileName(path));
                if (isPartial || (deleteUnused && !isHeld))
                {
                    Folders.TryDelete(path);
                }
            }
        }
    }

    public void RemoveFolderIfEmpty()
    {
        if (Directory.Exists(folder) && !Directory.EnumerateFileSystemEntries(folder).Any())
        {
            Folders.TryDelete(folder);
        }
    }

    private static async Task<string> WriteAndHashAsync(
        IAsyncEnumerable<ReadOnlyMemory<byte>> chunks, string path, bool durable, CancellationToken cancel)
    {
        using var hash = IncrementalHash.CreateHash(HashAlgorithmName.SHA256);
        using var file = new FileStream(path, FileMode.CreateNew, FileAccess.Write, FileShare.Read, bufferSize: 0);
        await foreach (var chunk in chunks.WithCancellation(cancel))
        {
            hash.AppendData(chunk.Span);
            file.Write(chunk.Span);
        }

        file.Flush(flushToDisk: durable);
        return Convert.ToHexStringLower(hash.GetHashAndReset());
    }
}
