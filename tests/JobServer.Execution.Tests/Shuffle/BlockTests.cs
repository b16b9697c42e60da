using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Protocol;
using JobServer.Shuffle;
using JobServer.Shuffle.Blocks;
using JobServer.Testing;

namespace JobServer.Execution.Tests.Shuffle;

public sealed class BlockTests
{
    private static readonly List<Pair> Pairs = [.. Enumerable.Range(0, 5_000).Select(i => new Pair(i % 100, i, i, 0, 10))];

    [Fact]
    public void The_checksum_depends_on_the_elements_but_not_on_their_order_or_blocks()
    {
        var (_, reports) = Write(Pairs, memory: 1 << 30);
        var reads = reports
            .Select(bucket => new BucketRead { Step = 5, Bucket = bucket.Bucket, Checksum = bucket.Checksum, Elements = bucket.Elements })
            .ToList();

        Assert.Empty(Changed(reads, Write(Enumerable.Reverse(Pairs), memory: 0).Blocks));
        Assert.Equal([5], Changed(reads, Write([.. Pairs[1..], Pairs[0] with { Value = -1 }], memory: 0).Blocks));
        Assert.Equal([5], Changed(reads, Write(Pairs, memory: 0).Blocks[1..]));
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
        var block = Write(Pairs, memory: 1 << 30).Blocks[0];
        var refused = 0;
        var coder = new ElementCoder(Shapes.Pairs);
        Damage.InPlace.Holds(5_000, damage =>
        {
            using var scratch = new ByteBuffer();
            try
            {
                foreach (var element in coder.In(BlockFormat.Open(damage.ApplyTo(block), scratch, out _)))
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
        using var sink = new BlockSink(
            new TaskSpec { Step = 5, Checksums = true, Compress = true },
            (_, block) => blocks.Add(block.ToArray()));
        var channel = new Channel { Kind = Channel.Types.Kind.Keyed, Shape = Shapes.Pairs };
        using var writer = new BucketWriter(channel, new ChannelBuckets { Count = 4 }, sink, memory, elementsAreHeavy: false, producer: 0);
        writer.Write(Shapes.Encode(pairs));
        writer.Flush();
        return (blocks, [.. sink.Reports]);
    }

    private static List<long> Changed(List<BucketRead> reads, List<byte[]> blocks)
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
