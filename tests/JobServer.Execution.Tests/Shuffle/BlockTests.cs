using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Protocol;
using JobServer.Shuffle;
using JobServer.Shuffle.Blocks;
using JobServer.Testing;

namespace JobServer.Execution.Tests.Shuffle;

/// <summary>Writing elements to blocks, and checking the blocks when they are read.</summary>
public sealed class BlockTests
{
    private const long Step = 5;

    // A writer makes its largest blocks with plenty of memory, and its smallest with none.
    private const long PlentyOfMemory = 1 << 30;
    private const long NoMemory = 0;

    private static readonly List<Pair> Pairs = [.. Enumerable.Range(0, 5_000).Select(i => new Pair(i % 100, i, i, 0, 10))];

    [Fact]
    public void The_checksum_depends_on_the_elements_but_not_on_their_order_or_blocks()
    {
        var reports = Write(Pairs, PlentyOfMemory).Reports;
        var reads = reports.ConvertAll(report => new BucketRead
        {
            Step = Step,
            Bucket = report.Bucket,
            Checksum = report.Checksum,
            Elements = report.Elements,
        });

        var reversed = Write(Enumerable.Reverse(Pairs), NoMemory).Blocks;
        var withOneValueChanged = Write([.. Pairs[1..], Pairs[0] with { Value = -1 }], NoMemory).Blocks;
        var withOneBlockMissing = Write(Pairs, NoMemory).Blocks[1..];

        Assert.Empty(ChangedSteps(reads, reversed));
        Assert.Equal([5], ChangedSteps(reads, withOneValueChanged));
        Assert.Equal([5], ChangedSteps(reads, withOneBlockMissing));
    }

    [Fact]
    public void Key_groups_never_change_since_checkpoints_depend_on_them()
    {
        // The first value is XXH3's published hash of no bytes.
        Assert.Equal(0x2D06800538D394C2UL, KeyHash.Of([]));
        Assert.Equal(0x2D, KeyHash.Group([], 256));
    }

    [Fact]
    public void A_damaged_block_is_refused_without_a_large_allocation()
    {
        var block = Write(Pairs, PlentyOfMemory).Blocks[0];
        var refused = 0;
        var coder = new ElementCoder(Shapes.Pairs);
        Damage.InPlace.Holds(5_000, damage =>
        {
            using var scratch = new ByteBuffer();
            try
            {
                var elements = BlockFormat.Open(damage.ApplyTo(block), scratch, out _);
                foreach (var element in coder.In(elements))
                {
                    Assert.False(element.Bytes.IsEmpty);
                }
            }
            catch (InvalidDataException)
            {
                refused++;
            }

            Assert.InRange(scratch.Length, 0, block.Length * 256);
        });

        Assert.InRange(refused, 1_000, 5_000);
    }

    private static (List<byte[]> Blocks, List<BucketReport> Reports) Write(IEnumerable<Pair> pairs, long memory)
    {
        var blocks = new List<byte[]>();
        var task = new TaskSpec { Step = Step, Checksums = true, Compress = true };
        using var sink = new BlockSink(task, (_, block) => blocks.Add(block.ToArray()));
        var channel = new Channel { Kind = Channel.Types.Kind.Keyed, Shape = Shapes.Pairs };
        using var writer = new BucketWriter(channel, new ChannelBuckets { Count = 4 }, sink, memory, elementsAreHeavy: false, producer: 0);
        writer.Write(Shapes.Encode(pairs));
        writer.Flush();
        return (blocks, [.. sink.Reports]);
    }

    private static List<long> ChangedSteps(List<BucketRead> reads, List<byte[]> blocks)
    {
        var tally = new ReadTally(reads);
        using var scratch = new ByteBuffer();
        foreach (var block in blocks)
        {
            BlockFormat.Open(block, scratch, out var header);
            tally.Add(header);
        }

        return tally.ChangedSteps();
    }
}
