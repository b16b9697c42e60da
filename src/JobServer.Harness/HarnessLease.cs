using JobServer.Harness.Bundles;
using JobServer.Protocol;
using JobServer.Protocol.Fn;

namespace JobServer.Harness;

/// <summary>A lease of one member of a <see cref="HarnessGroup"/>. Any thread may call it.</summary>
internal sealed class HarnessLease(HarnessGroup group, GroupMember member, DescriptorCatalog descriptors) : IHarnessLease
{
    private bool _disposed;

    public long MaxBundleBytes => member.Harness.Launcher.Sdk == Sdk.TypeScript ? DataSender.MaxTypeScriptBundleBytes : long.MaxValue;

    public bool IsAlive => member.Harness.IsAlive;

    public IRemoteBundle StartBundle(
        BundleDescriptor descriptor,
        IReadOnlyList<ProcessBundleRequest.Types.CacheToken> cacheTokens,
        IHarnessRequestHandler handler,
        CancellationToken cancel)
    {
        ObjectDisposedException.ThrowIf(_disposed, this);
        cancel.ThrowIfCancellationRequested();
        var published = descriptors.Publish(descriptor, member.Harness.Launcher.Address);
        var bundle = new RemoteBundle(member.Harness, published, handler, () => group.AddFinalizationHold(member));
        bundle.Start(cacheTokens, cancel);
        return bundle;
    }

    public void Dispose()
    {
        var wasDisposed = Interlocked.Exchange(ref _disposed, true);
        if (!wasDisposed)
        {
            group.EndLease(member);
        }
    }
}
