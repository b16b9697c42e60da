using JobServer.Execution.Checkpoints;
using JobServer.Storage;

namespace JobServer.Execution.Tests.Simulation;

/// <summary>
/// The <see cref="MemoryStore"/> as the coordinator or one executor sees it. Any call may fail, and the server may crash
/// during any call. Such a call may or may not have had its effect. Some of the coordinator's failures start an outage, which
/// may outlast the retries of one call.
/// </summary>
/// <param name="failure">The fault that fails a call.</param>
internal sealed class FaultyStore(SimulationContext simulation, SimulatedServer server, Fault failure) : IFileStore
{
    /// <summary>Manifests are few among the uploads, and a torn one is the case that matters most.</summary>
    private const int ManifestFaultWeight = 5;

    private const int OutagePercent = 25;
    private const int MaxOutageMillis = 60_000;

    private long _downUntil;

    public MemoryStore Store { get; init; } = simulation.Store;

    /// <summary>Fails every call from here on, without any effect.</summary>
    public bool IsCutOff { get; set; }

    public string Location => Store.Location;

    public void Upload(string localPath, string name)
    {
        Store.BeforeCall(StoreCall.Upload, name);
        if (server.IsPaused && name.StartsWith("lease-", StringComparison.Ordinal))
        {
            throw InjectedFailure();
        }

        var bytes = File.ReadAllBytes(localPath);
        var isManifest = ManifestFormat.NumberOf(name) is not null;
        if (CallFails($"upload {Store.Alias(name)} of {bytes.Length} bytes", weight: isManifest ? ManifestFaultWeight : 1))
        {
            LeaveFailedUpload(name, bytes);
            throw InjectedFailure();
        }

        Store.Put(name, bytes);
    }

    public void Download(string name, string localPath)
    {
        Store.BeforeCall(StoreCall.Download, name);
        if (CallFails($"download {Store.Alias(name)}"))
        {
            throw InjectedFailure();
        }

        Store.Download(name, localPath);
    }

    public void Delete(string name)
    {
        Store.BeforeCall(StoreCall.Delete, name);
        var fails = CallFails($"delete {Store.Alias(name)}");
        if (!fails || simulation.Chance(50))
        {
            Store.Delete(name);
        }

        if (fails)
        {
            throw InjectedFailure();
        }
    }

    public IReadOnlyDictionary<string, long> List()
    {
        Store.BeforeCall(StoreCall.List, "");
        if (CallFails("list"))
        {
            throw InjectedFailure();
        }

        return Store.List();
    }

    private static IOException InjectedFailure() => new($"The store did not answer {SimulationContext.InjectedMarker}.");

    /// <summary>Traces a call, and decides whether it fails.</summary>
    private bool CallFails(string call, int weight = 1)
    {
        server.ThrowIfCrashed();
        if (IsCutOff)
        {
            throw InjectedFailure();
        }

        simulation.Log($"store: {call}");
        server.SometimesCrash(weight);
        if (server.HasCrashed || simulation.Loop.ElapsedMillis < _downUntil)
        {
            return true;
        }

        if (!simulation.TryInject(failure, weight))
        {
            return false;
        }

        if (failure == Fault.FailCoordinatorStoreCall && simulation.Chance(OutagePercent))
        {
            _downUntil = simulation.Loop.ElapsedMillis + simulation.Random.Next(MaxOutageMillis);
        }

        return true;
    }

    /// <summary>A quarter of failed uploads leave nothing, a quarter leave the whole file, and the rest leave it torn.</summary>
    private void LeaveFailedUpload(string name, byte[] bytes)
    {
        var quarter = simulation.Random.Next(4);
        if (quarter == 0)
        {
            return;
        }

        if (quarter == 1)
        {
            Store.Put(name, bytes);
            return;
        }

        var percentWritten = simulation.Random.Next(100);
        Store.Put(name, bytes[..(bytes.Length * percentWritten / 100)]);
        simulation.Occurred.Add(Situation.UploadTorn);
    }
}
