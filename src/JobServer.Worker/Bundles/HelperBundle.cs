using JobServer.Harness;
using JobServer.Model;
using JobServer.Protocol;
using JobServer.Protocol.Fn;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.Bundles;

/// <summary>Has the SDK do a small job for the runner, such as merging windows, and collects the answer.</summary>
internal sealed class HelperBundle(ByteBuffer output, IHarnessRequestHandler? state) : IHarnessRequestHandler
{
    /// <param name="state">Serves side inputs, if the program has any.</param>
    public static void Run(Attempt attempt, BundleDescriptor program, ReadOnlySpan<byte> input, ByteBuffer output, IHarnessRequestHandler? state = null)
    {
        using var bundle = attempt.Harness(program.EnvironmentId).StartBundle(program, [], new HelperBundle(output, state), attempt.Cancel);
        bundle.Write(input);
        bundle.Finish();
    }

    /// <summary>Starts a question: an element in the global window, keyed by a number that comes back with its answer.</summary>
    public static void WriteQuestion(ByteBuffer input, int number)
    {
        Model.Coders.ElementCoder.WriteHeader(input, EventTime.Min, [], Pane.NoFiring);
        input.WriteVarint(sizeof(int));
        input.WriteInt32(number);
    }

    /// <summary>Reads the start of an answer to one of <paramref name="questions"/> questions, and returns its number.</summary>
    public static int ReadAnswer(ref ByteReader output, int questions)
    {
        output.Read(Model.Coders.ElementCoder.WindowOffset);
        Pane.Read(ref output);
        var number = new ByteReader(output.ReadLengthPrefixed()).ReadInt32();
        return (uint)number < questions ? number : throw new InvalidDataException("The harness answered a question about windows that was not asked.");
    }

    public void OnElements(int sink, ReadOnlySpan<byte> elements) => output.Write(elements);

    public void OnTimers(int family, ReadOnlySpan<byte> timers) => throw Unexpected();

    public byte[]? OnStateGet(StateKey key, ReadOnlySpan<byte> continuation, ByteBuffer page) => (state ?? throw Unexpected()).OnStateGet(key, continuation, page);

    public void OnStateAppend(StateKey key, ReadOnlySpan<byte> data) => throw Unexpected();

    public void OnStateClear(StateKey key) => throw Unexpected();

    private static FailureException Unexpected() => FailureException.Fatal("The harness used state or timers in a step that has none.");
}
