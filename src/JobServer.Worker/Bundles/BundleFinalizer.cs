using JobServer.Harness;

namespace JobServer.Worker.Bundles;

/// <summary>A bundle that waits to be finalized. It is finalized if its attempt is committed, and otherwise abandoned.</summary>
internal sealed record BundleFinalizer(Func<CancellationToken, Task> FinalizeAsync, Action Abandon)
{
    /// <returns>Null if the bundle did not ask to be finalized.</returns>
    public static BundleFinalizer? Of(BundleResult result)
    {
        if (result.Finalize is null)
        {
            return null;
        }

        return new BundleFinalizer(result.Finalize, () => result.Abandon?.Invoke());
    }
}
