using BenchmarkDotNet.Attributes;
using BenchmarkDotNet.Configs;
using BenchmarkDotNet.Jobs;
using BenchmarkDotNet.Running;
using BenchmarkDotNet.Toolchains.InProcess.NoEmit;
using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Protocol;
using JobServer.Shuffle;
using JobServer.Shuffle.Blocks;
using JobServer.Shuffle.Grouping;
using Kind = JobServer.Protocol.CoderShape.Types.Kind;

namespace JobServer.Benchmarks.Micro;

/// <summary>The steps that every shuffled element goes through. Times and allocations are for one 100-byte record.</summary>
[MemoryDiagnoser]
public class ShuffleBenchmarks
{
    private const int Count = 200_000;

    private static readonly ElementShape Shape = new()
    {
        Window = new CoderShape { Kind = Kind.GlobalWindow },
        Value = new CoderShape { Kind = Kind.Kv, Parts = { new CoderShape(), new CoderShape() } },
    };

    private readonly List<byte[]> _blocks = Records.Make(Count, perChunk: 2_000);
    private readonly ElementCoder _coder = new(Shape);

    public static Task RunAsync()
    {
        var job = Job.ShortRun.WithToolchain(InProcessNoEmitToolchain.Instance);
        BenchmarkRunner.Run<ShuffleBenchmarks>(DefaultConfig.Instance.AddJob(job).WithArtifactsPath("artifacts/benchmarks"));
        return Task.CompletedTask;
    }

    [Benchmark(OperationsPerInvoke = Count)]
    public long CoderWalk()
    {
        var keyBytes = 0L;
        foreach (var block in _blocks)
        {
            foreach (var element in _coder.In(block))
            {
                keyBytes += element.Key.Length;
            }
        }

        return keyBytes;
    }

    [Benchmark(OperationsPerInvoke = Count)]
    public long Partition()
    {
        var bytes = 0L;
        using var sink = new BlockSink(new TaskSpec(), (_, block) => bytes += block.Length);
        var channel = new Channel { Kind = Channel.Types.Kind.Keyed, Shape = Shape };
        var buckets = new ChannelBuckets { Count = 32 };
        using var writer = new BucketWriter(channel, buckets, sink, 16 << 20, elementsAreHeavy: false, producer: 0);
        foreach (var block in _blocks)
        {
            writer.Write(block);
        }

        writer.Flush();
        return bytes;
    }

    [Benchmark(OperationsPerInvoke = Count)]
    public long Sort() => Group(memory: 1 << 30);

    [Benchmark(OperationsPerInvoke = Count)]
    public long SortSpillAndMerge() => Group(memory: 4 << 20);

    private long Group(long memory)
    {
        using var scratch = new ScratchSpace([Path.GetTempPath()]);
        using var grouper = new Grouper(_coder, merging: false, EventTime.Min, memory, scratch);
        foreach (var block in _blocks)
        {
            grouper.Add(block);
        }

        using var values = new ByteBuffer();
        using var fragments = grouper.Drain();
        var count = 0L;
        while (fragments.MoveNext())
        {
            values.Clear();
            fragments.CopyValues(values);
            count += fragments.Count;
        }

        return count;
    }
}
