using JobServer.Execution.Checkpoints;
using JobServer.Storage;
using JobServer.Worker;

namespace JobServer.Execution.Tests.Simulation;

/// <summary>
/// The store as one process sees it. A call that fails, or during which the server crashes, may or may not have had its
/// effect.
/// </summary>
/// <param name="failure">The fault that fails a call.</param>
internal sealed class FaultyStore(World world, Server server, Fault failure) : IFileStore
{
    private MemoryStore Store => world.Store;

    public string Location => Store.Location;

    public void Upload(string localPath, string name)
    {
        var bytes = File.ReadAllBytes(localPath);
        var isManifest = ManifestFormat.NumberOf(name) is not null;
        if (Fails($"upload {Store.Alias(name)} of {bytes.Length} bytes", weight: isManifest ? 5 : 1))
        {
            LeavePart(name, bytes);
            throw Failure();
        }

        Store.Put(name, bytes);
    }

    public void Download(string name, string localPath)
    {
        if (Fails($"download {Store.Alias(name)}"))
        {
            throw Failure();
        }

        Store.Download(name, localPath);
    }

    public void Delete(string name)
    {
        var fails = Fails($"delete {Store.Alias(name)}");
        if (!fails || world.Chance(50))
        {
            Store.Delete(name);
        }

        if (fails)
        {
            throw Failure();
        }
    }

    public IReadOnlyDictionary<string, long> List()
    {
        if (Fails("list"))
        {
            throw Failure();
        }

        return Store.List();
    }

    private static IOException Failure() => new($"The store did not answer {World.Injected}.");

    private bool Fails(string call, int weight = 1)
    {
        server.ThrowIfCrashed();
        world.Log($"store: {call}");
        return server.Crashes(weight) || world.Strikes(failure, weight);
    }

    private void LeavePart(string name, byte[] bytes)
    {
        switch (world.Dice.Next(4))
        {
            case 0:
                break;
            case 1:
                Store.Put(name, bytes);
                break;
            default:
                Store.Put(name, bytes[..(bytes.Length * world.Dice.Next(100) / 100)]);
                world.Seen.Add(Situation.UploadTorn);
                break;
        }
    }
}
