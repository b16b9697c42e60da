using System.Security.Cryptography;
using JobServer.History;
using JobServer.Platform;

namespace JobServer.Artifacts;

/// <summary>Staged files, each named by its SHA-256, and kept while some job holds it. The folder is this server's alone.</summary>
/// <param name="clean">Remove a file when its last job ends.</param>
internal sealed class ArtifactStore(string folder, bool clean)
{
    private const string PartSuffix = ".part";

    private readonly Lock _gate = new();
    private readonly Dictionary<string, int> _holders = [];

    public string Folder => folder;

    public string PathOf(string sha256) => Path.Combine(folder, sha256);

    /// <summary>Stores content as it arrives, and holds it for <paramref name="owner"/>.</summary>
    /// <param name="durable">The file must survive a loss of power.</param>
    /// <returns>Its SHA-256, in lowercase hex.</returns>
    public async Task<string> AddAsync(IAsyncEnumerable<ReadOnlyMemory<byte>> chunks, JobArtifacts owner, bool durable, CancellationToken cancel)
    {
        Folders.CreatePrivate(folder);
        var part = Path.Combine(folder, Path.GetRandomFileName() + PartSuffix);
        try
        {
            using var hash = IncrementalHash.CreateHash(HashAlgorithmName.SHA256);
            using (var file = new FileStream(part, FileMode.CreateNew, FileAccess.Write, FileShare.Read, bufferSize: 0))
            {
                await foreach (var chunk in chunks.WithCancellation(cancel))
                {
                    hash.AppendData(chunk.Span);
                    file.Write(chunk.Span);
                }

                file.Flush(flushToDisk: durable);
            }

            var sha256 = Convert.ToHexStringLower(hash.GetHashAndReset());
            lock (_gate)
            {
                // A file that a running job holds is left in place; one that nobody holds may be torn.
                if (!_holders.ContainsKey(sha256) || !File.Exists(PathOf(sha256)))
                {
                    File.Move(part, PathOf(sha256), overwrite: true);
                }

                owner.Hold(sha256);
            }

            return sha256;
        }
        finally
        {
            Folders.TryDelete(part);
        }
    }

    public void Hold(string sha256)
    {
        lock (_gate)
        {
            _holders[sha256] = _holders.GetValueOrDefault(sha256) + 1;
        }
    }

    public void Release(string sha256)
    {
        lock (_gate)
        {
            if (--_holders[sha256] == 0 && _holders.Remove(sha256) && clean)
            {
                Folders.TryDelete(PathOf(sha256));
            }
        }
    }

    /// <summary>Removes what an earlier server left. Call it once resumed jobs hold their files, and before any staging.</summary>
    public void Sweep()
    {
        lock (_gate)
        {
            foreach (var path in Directory.Exists(folder) ? Directory.GetFiles(folder) : [])
            {
                if (path.EndsWith(PartSuffix, StringComparison.Ordinal) || (clean && !_holders.ContainsKey(Path.GetFileName(path))))
                {
                    Folders.TryDelete(path);
                }
            }
        }
    }

    public void RemoveIfEmpty()
    {
        if (Directory.Exists(folder) && !Directory.EnumerateFileSystemEntries(folder).Any())
        {
            Folders.TryDelete(folder);
        }
    }
}
