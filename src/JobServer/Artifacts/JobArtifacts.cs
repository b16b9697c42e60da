using System.Collections.Concurrent;

namespace JobServer.Artifacts;

/// <summary>
/// The files that one job holds in the <see cref="ArtifactStore"/>, from staging until the job ends or is forgotten.
/// Disposing it releases them, and may be done more than once. Any thread may call it.
/// </summary>
internal sealed class JobArtifacts(ArtifactStore store) : IDisposable
{
    private readonly ConcurrentDictionary<string, string> _files = [];

    /// <summary>The path of each file, by its SHA-256.</summary>
    public IReadOnlyDictionary<string, string> Files => _files;

    public void Hold(string sha256)
    {
        if (_files.TryAdd(sha256, store.PathOf(sha256)))
        {
            store.Hold(sha256);
        }
    }

    public void Dispose()
    {
        foreach (var sha256 in _files.Keys)
        {
            if (_files.TryRemove(sha256, out _))
            {
                store.Release(sha256);
            }
        }
    }
}
