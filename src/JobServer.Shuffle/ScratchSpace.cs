using JobServer.Platform;

namespace JobServer.Shuffle;

/// <summary>Hands out paths for temporary files, in turn from several disks. Its folders are made when first needed, and go with it.</summary>
public sealed class ScratchSpace(IReadOnlyList<string> parents) : IDisposable
{
    private readonly string _name = $"scratch-{Guid.NewGuid():N}";
    private int _next;

    public string NewPath()
    {
        var number = (uint)Interlocked.Increment(ref _next);
        var folder = Path.Combine(parents[(int)(number % parents.Count)], _name);
        Folders.CreatePrivate(folder);
        return Path.Combine(folder, $"{number}.tmp");
    }

    public void Dispose()
    {
        foreach (var folder in parents.Select(parent => Path.Combine(parent, _name)).Where(Directory.Exists))
        {
            Directory.Delete(folder, recursive: true);
        }
    }
}
