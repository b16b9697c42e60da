using System.Text;
using JobServer.Model;
using JobServer.Protocol.Pipelines;

namespace JobServer.Harness.Tests.Support;

/// <summary>Programs, capabilities and small helpers that most tests use.</summary>
internal static class Samples
{
    public static StateKey Bag { get; } = new() { BagUserState = new() { TransformId = "t", UserStateId = "bag", Key = Text("k") } };

    /// <summary>Copies byte strings in the global window from "in" to "out". Real SDKs can run it, if it has no timers.</summary>
    public static BundleDescriptor Copy(params (string Transform, string Family)[] timers)
    {
        var port = new RemoteGrpcPort { CoderId = "windowed" }.ToByteString();
        return new BundleDescriptor
        {
            EnvironmentId = "env",
            SourceId = "in",
            SinkIds = { "out" },
            TimerFamilies = { timers.Select(timer => new TimerFamily { TransformId = timer.Transform, FamilyId = timer.Family }) },
            ProcessBundle = new ProcessBundleDescriptor
            {
                Id = $"copy{timers.Length}",
                Transforms =
                {
                    ["in"] = new PTransform { UniqueName = "in", Spec = new() { Urn = "beam:runner:source:v1", Payload = port }, Outputs = { ["out"] = "values" } },
                    ["out"] = new PTransform { UniqueName = "out", Spec = new() { Urn = "beam:runner:sink:v1", Payload = port }, Inputs = { ["in"] = "values" } },
                },
                Pcollections = { ["values"] = new PCollection { UniqueName = "values", CoderId = "bytes", WindowingStrategyId = "global" } },
                WindowingStrategies = { ["global"] = new WindowingStrategy { WindowFn = new() { Urn = "beam:window_fn:global_windows:v1" }, WindowCoderId = "window" } },
                Coders =
                {
                    ["bytes"] = new Coder { Spec = new() { Urn = "beam:coder:bytes:v1" } },
                    ["window"] = new Coder { Spec = new() { Urn = "beam:coder:global_window:v1" } },
                    ["windowed"] = new Coder { Spec = new() { Urn = "beam:coder:windowed_value:v1" }, ComponentCoderIds = { "bytes", "window" } },
                },
            },
        };
    }

    /// <summary>One element for <see cref="Copy"/>.</summary>
    public static byte[] Windowed(byte[] value)
    {
        using var buffer = new ByteBuffer();
        buffer.WriteTimestamp(1000);
        buffer.WriteInt32(1);
        buffer.WriteByte(0x0F);
        buffer.WriteLengthPrefixed(value);
        return buffer.ToArray();
    }

    /// <summary>Shows that a real harness works, by having it copy some elements.</summary>
    public static Task AssertCopiesAsync(IHarness harness, int count = 3, int size = 10) => Blocking(() =>
    {
        var handler = new Recorder();
        using var bundle = harness.StartBundle(Copy(), [], handler, default);
        var elements = Enumerable.Range(0, count).Select(seed => Windowed(RandomBytes(seed, size))).ToList();
        elements.ForEach(element => bundle.Write(element));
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
    public static Task<T> Blocking<T>(Func<T> call) =>
        Task.Factory.StartNew(call, CancellationToken.None, TaskCreationOptions.LongRunning, TaskScheduler.Default).WaitAsync(Eventually.Deadline);

    public static Task Blocking(Action call) => Blocking(() =>
    {
        call();
        return 0;
    });

    /// <returns>The failure's message.</returns>
    public static async Task<string> FailsAsync(Kind kind, Task task)
    {
        var failure = await Assert.ThrowsAsync<FailureException>(() => task.WaitAsync(Eventually.Deadline));
        Assert.True(kind == failure.Failure.Kind, $"{failure.Failure.Kind}: {failure.Message}");
        return failure.Message;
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
