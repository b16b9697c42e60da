using JobServer.Platform;

namespace JobServer.Shuffle;

/// <summary>
/// Hands out paths for temporary files, using several disks in turn. It makes a private folder on each disk when that is first needed,
/// and disposing removes them with all their files. Any thread may ask for a path.
/// </summary>
/// <param name="parents">A folder on each disk.</param>
public sealed class ScratchSpace(IReadOnlyList<string> parents) : IDisposable
{
    private readonly string _name = $"scratch-{Guid.NewGuid():N}";
    private int _next;

    public string NewPath()
    {
        var number = (uint)Interlocked.Increment(ref _next);
        var parent = parents[(int)(number % parents.Count)];
        var folder = Path.Combine(parent, _name);
        Folders.CreatePrivate(folder);
        return Path.Combine(folder, $"{number}.tmp");
    }

    public void Dispose()
    {
        foreach (var parent in parents)
        {
            var folder = Path.Combine(parent, _name);
            if (Directory.Exists(folder))
            {
                Directory.Delete(folder, recursive: true);
            }
        }
    }
}
