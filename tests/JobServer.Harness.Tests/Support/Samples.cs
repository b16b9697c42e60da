using System.Text;
using Grpc.Core;
using JobServer.Protocol.Pipelines;

namespace JobServer.Harness.Tests.Support;

/// <summary>The descriptor, state key and small helpers that most tests use.</summary>
internal static class Samples
{
    public static StateKey BagKey { get; } = new() { BagUserState = new() { TransformId = "t", UserStateId = "bag", Key = Text("k") } };

    public static StateRequest AppendRequest(string id, string instructionId, ByteString data) =>
        new() { Id = id, InstructionId = instructionId, StateKey = BagKey, Append = new() { Data = data } };

    /// <summary>Copies byte strings in the global window from "in" to "out". Real SDKs can run it, if it has no timers.</summary>
    public static BundleDescriptor CopyDescriptor(params (string Transform, string Family)[] timers)
    {
        var port = new RemoteGrpcPort { CoderId = "windowed" }.ToByteString();
        var copy = new ProcessBundleDescriptor { Id = $"copy{timers.Length}" };
        copy.Transforms["in"] = new PTransform
        {
            UniqueName = "in",
            Spec = new() { Urn = "beam:runner:source:v1", Payload = port },
            Outputs = { ["out"] = "values" },
        };
        copy.Transforms["out"] = new PTransform
        {
            UniqueName = "out",
            Spec = new() { Urn = "beam:runner:sink:v1", Payload = port },
            Inputs = { ["in"] = "values" },
        };
        copy.Pcollections["values"] = new PCollection { UniqueName = "values", CoderId = "bytes", WindowingStrategyId = "global" };
        copy.WindowingStrategies["global"] = new WindowingStrategy
        {
            WindowFn = new() { Urn = "beam:window_fn:global_windows:v1" },
            WindowCoderId = "window",
        };
        copy.Coders["bytes"] = new Coder { Spec = new() { Urn = "beam:coder:bytes:v1" } };
        copy.Coders["window"] = new Coder { Spec = new() { Urn = "beam:coder:global_window:v1" } };
        copy.Coders["windowed"] = new Coder
        {
            Spec = new() { Urn = "beam:coder:windowed_value:v1" },
            ComponentCoderIds = { "bytes", "window" },
        };
        return new BundleDescriptor
        {
            EnvironmentId = "env",
            SourceId = "in",
            SinkIds = { "out" },
            TimerFamilies = { timers.Select(timer => new TimerFamily { TransformId = timer.Transform, FamilyId = timer.Family }) },
            ProcessBundle = copy,
        };
    }

    /// <summary>Starts a bundle whose output the test does not look at.</summary>
    public static IRemoteBundle StartCopyBundle(this IHarnessLease harness) =>
        harness.StartBundle(CopyDescriptor(), [], new RecordingHandler(), default);

    public static Task WriteBlocksAsync(IRemoteBundle bundle, int count, int blockBytes) => RunBlocking(() =>
    {
        var block = new byte[blockBytes];
        for (var i = 0; i < count; i++)
        {
            bundle.Write(block);
        }
    });

    /// <summary>One element for <see cref="CopyDescriptor"/>.</summary>
    public static byte[] Windowed(byte[] value)
    {
        const int WindowCount = 1;
        const byte NoFiringPane = 0x0F;
        using var buffer = new ByteBuffer();
        buffer.WriteTimestamp(1000);
        buffer.WriteInt32(WindowCount);
        buffer.WriteByte(NoFiringPane);
        buffer.WriteLengthPrefixed(value);
        return buffer.ToArray();
    }

    /// <summary>Shows that a real harness works, by having it copy some elements.</summary>
    public static Task AssertCopiesAsync(IHarnessLease harness, int count = 3, int size = 10) => RunBlocking(() =>
    {
        var handler = new RecordingHandler();
        using var bundle = harness.StartBundle(CopyDescriptor(), [], handler, default);
        var elements = Enumerable.Range(0, count).Select(seed => Windowed(RandomBytes(seed, size))).ToList();
        foreach (var element in elements)
        {
            bundle.Write(element);
        }

        bundle.Finish();
        Assert.True(elements.SelectMany(element => element).SequenceEqual(handler.Output.ToArray()));
    });

    public static ByteString Text(string text) => ByteString.CopyFromUtf8(text);

    public static byte[] Bytes(string text) => Encoding.UTF8.GetBytes(text);

    public static byte[] RandomBytes(int seed, int count)
    {
        var bytes = new byte[count];
        new Random(seed).NextBytes(bytes);
        return bytes;
    }

    /// <summary>Runs a blocking call on a thread of its own, as a worker does.</summary>
    public static Task<T> RunBlocking<T>(Func<T> call)
    {
        var running = Task.Factory.StartNew(call, CancellationToken.None, TaskCreationOptions.LongRunning, TaskScheduler.Default);
        return running.WaitAsync(Eventually.Deadline);
    }

    public static Task RunBlocking(Action call) => RunBlocking(() =>
    {
        call();
        return 0;
    });

    /// <returns>The failure's message.</returns>
    public static async Task<string> AssertFailsAsync(Kind kind, Task task)
    {
        var failure = await Assert.ThrowsAsync<FailureException>(() => task.WaitAsync(Eventually.Deadline));
        Assert.True(kind == failure.Failure.Kind, $"{failure.Failure.Kind}: {failure.Message}");
        return failure.Message;
    }

    public static async Task AssertRefusedAsync(StatusCode status, Task call)
    {
        var refusal = await Assert.ThrowsAsync<RpcException>(() => call);
        Assert.Equal(status, refusal.StatusCode);
    }

    /// <summary>A zombie does not count: reaping an orphan is up to the machine's init.</summary>
    public static bool IsRunning(string pid)
    {
        try
        {
            return !File.ReadAllText($"/proc/{pid.Trim()}/stat").Contains(") Z ", StringComparison.Ordinal);
        }
        catch (IOException)
        {
            return false;
        }
    }
}
