using JobServer.Harness;
using JobServer.Model;
using JobServer.Protocol;
using JobServer.Protocol.Fn;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.Bundles;

/// <summary>
/// Calls a function that only the SDK can run, such as a WindowFn or a restriction's truncation. The call is a short bundle
/// whose output comes back to the caller. It is never split, and its metrics are left to the caller.
/// </summary>
internal static class SdkCall
{
    /// <summary>Blocks until the function has been applied to each input element.</summary>
    /// <param name="sideInputs">Serves side inputs, if the function reads any.</param>
    public static void Run(
        HarnessLeases harnesses,
        BundleDescriptor function,
        ReadOnlySpan<byte> input,
        ByteBuffer output,
        IHarnessRequestHandler? sideInputs = null) =>
        Run(harnesses, function, input, output.Write, sideInputs);

    /// <param name="output">Takes whole elements. The Fn API's threads call it, one at a time, while the caller waits.</param>
    public static BundleResult Run(
        HarnessLeases harnesses,
        BundleDescriptor function,
        ReadOnlySpan<byte> input,
        Action<ReadOnlySpan<byte>> output,
        IHarnessRequestHandler? sideInputs = null)
    {
        using var bundle = harnesses.StartBundle(function, [], new OutputCollector(output, sideInputs));
        bundle.Write(input);
        return bundle.Finish();
    }

    private sealed class OutputCollector(Action<ReadOnlySpan<byte>> output, IHarnessRequestHandler? sideInputs) : IHarnessRequestHandler
    {
        public void OnElements(int sink, ReadOnlySpan<byte> elements) => output(elements);

        public void OnTimers(int family, ReadOnlySpan<byte> timers) => throw Unexpected();

        public byte[]? OnStateGet(StateKey key, ReadOnlySpan<byte> continuation, ByteBuffer page)
        {
            if (sideInputs is null)
            {
                throw Unexpected();
            }

            return sideInputs.OnStateGet(key, continuation, page);
        }

        public void OnStateAppend(StateKey key, ReadOnlySpan<byte> data) => throw Unexpected();

        public void OnStateClear(StateKey key) => throw Unexpected();

        private static FailureException Unexpected() =>
            FailureException.Fatal("The harness used state or timers in a step that has none.");
    }
}
