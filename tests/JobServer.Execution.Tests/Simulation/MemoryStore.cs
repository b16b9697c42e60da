using JobServer.Execution.Checkpoints;
using JobServer.Protocol;
using JobServer.Storage;

namespace JobServer.Execution.Tests.Simulation;

internal enum StoreCall
{
    Upload,
    Download,
    Delete,
    List,
}

/// <summary>
/// A store in memory, which never fails. Its location is not a local path, so a job takes a lease on it, as on S3. It lists
/// files in the order of their upload, because an order by their random names would differ from run to run.
/// </summary>
internal sealed class MemoryStore : IFileStore
{
    private readonly Dictionary<string, int> _aliasNumbers = [];

    public string Location { get; init; } = "memory://store";

    /// <summary>An alias is kept for every name there has ever been, which a long run cannot afford.</summary>
    public bool HasAliases { get; init; } = true;

    public OrderedDictionary<string, byte[]> Files { get; set; } = [];

    /// <summary>A <see cref="FaultyStore"/> runs this with each call and its file's name, before the call takes effect.</summary>
    public Action<StoreCall, string> BeforeCall { get; set; } = (_, _) => { };

    public void Upload(string localPath, string name) => Put(name, File.ReadAllBytes(localPath));

    public void Put(string name, byte[] bytes)
    {
        Files.Remove(name);
        Files.Add(name, bytes);
    }

    public void Download(string name, string localPath)
    {
        if (!Files.TryGetValue(name, out var bytes))
        {
            throw new FileNotFoundException($"The store has no file {Alias(name)}.", name);
        }

        File.WriteAllBytes(localPath, bytes);
    }

    public void Delete(string name) => Files.Remove(name);

    public IReadOnlyDictionary<string, long> List() => Files.ToDictionary(file => file.Key, file => (long)file.Value.Length);

    /// <summary>A name for the trace, such as "data-3.state". Unlike the real name, it is the same in every run.</summary>
    public string Alias(string name)
    {
        if (!HasAliases || ManifestFormat.NumberOf(name) is not null)
        {
            return name;
        }

        _aliasNumbers.TryAdd(name, _aliasNumbers.Count);
        var prefix = name.Split('-')[0];
        return $"{prefix}-{_aliasNumbers[name]}{Path.GetExtension(name)}";
    }

    /// <summary>The manifests that are not torn, newest first.</summary>
    public IEnumerable<Manifest> WholeManifests()
    {
        foreach (var id in ManifestId.NewestFirst(Files.Keys))
        {
            if (TryRead(Files[id.FileName]) is { } manifest)
            {
                yield return manifest;
            }
        }
    }

    private static Manifest? TryRead(byte[] bytes)
    {
        try
        {
            return ManifestFormat.Read(bytes);
        }
        catch (InvalidDataException)
        {
            return null;
        }
    }
}
