using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Shuffle;
using JobServer.Shuffle.Grouping;
using JobServer.Testing;

namespace JobServer.Execution.Tests.Shuffle;

public sealed class GrouperTests
{
    [Theory]
    [InlineData(1, false, 1 << 30)]
    [InlineData(2, false, 100_000)]
    [InlineData(3, true, 1 << 30)]
    [InlineData(4, true, 100_000)]
    public void Each_group_comes_once_with_its_values_in_order_whether_or_not_it_spilled(int seed, bool merging, int memory)
    {
        var random = new Random(seed);
        using var folder = new TempFolder();
        using var scratch = new ScratchSpace([folder.Path]);
        using var grouper = new Grouper(new ElementCoder(Shapes.Pairs), merging, watermark: 50, memory, scratch);
        for (var use = 0; use < 2; use++)
        {
            // So many keys that some share a 32-bit hash.
            var pairs = Enumerable.Range(0, 150_000).Select(i => (i, Start: random.Next(-2, 2) * 200L))
                .Select(each => new Pair(each.i % 10 == 0 ? 7 : random.NextInt64(1_000_000), each.i, random.Next(100), each.Start, each.Start + 300)).ToList();
            pairs.Chunk(2_000).ToList().ForEach(block => grouper.Add(Shapes.Encode(block)));

            var groups = Read(grouper);

            var expected = pairs.ToLookup(pair => (pair.Key, pair.Start));
            Assert.Equal(expected.Count, groups.Count);
            Assert.DoesNotContain(groups, group =>
                !expected[group.Id].Select(pair => pair.Value).SequenceEqual(group.Values)
                || group.Earliest != expected[group.Id].Select(pair => pair.Timestamp).Where(time => time >= 50).DefaultIfEmpty(EventTime.Never).Min());
            Assert.Equal(memory < 1 << 30, grouper.SpilledBytes > 0);
            if (merging)
            {
                var ids = groups.Select(group => group.Id).ToList();
                Assert.True(ids.GroupBy(id => id.Key).SelectMany(key => key.Order()).SequenceEqual(ids));
            }
        }
    }

    [Fact]
    public void Blocks_of_one_key_that_are_on_disk_join_their_group_without_being_written_again()
    {
        using var folder = new TempFolder();
        using var scratch = new ScratchSpace([folder.Path]);
        using var file = DataFile.Create(scratch);
        using var grouper = new Grouper(new ElementCoder(Shapes.Pairs), merging: false, watermark: 0, memory: 1 << 20, scratch);
        var pairs = Enumerable.Range(0, 102_000).Select(i => new Pair(i < 100_000 ? i / 2_000 % 2 : i % 3, i, i, 0, 10)).ToList();
        foreach (var block in pairs.Chunk(2_000).Select(Shapes.Encode))
        {
            grouper.Add(block, file.Append(block));
        }

        var groups = Read(grouper).OrderBy(group => group.Id).ToList();

        Assert.Equal(pairs.GroupBy(pair => pair.Key, pair => pair.Value).Select(values => values.ToArray()), groups.Select(group => group.Values.Order().ToArray()));
        Assert.Equal([0, 2_000, 100_001], groups.Select(group => group.Earliest));
        Assert.Equal(0, grouper.SpilledBytes);
    }

    private static List<Group> Read(Grouper grouper)
    {
        var groups = new List<Group>();
        using var cursor = grouper.Drain();
        using var values = new ByteBuffer();
        while (cursor.MoveNext())
        {
            var id = (Shapes.Varints(cursor.Key).Single(), WindowCoder.ReadInterval(cursor.Window).Start);
            if (groups.Count == 0 || groups[^1].Id != id)
            {
                groups.Add(new Group(id, [], EventTime.Never));
            }

            values.Clear();
            cursor.CopyValues(values);
            groups[^1].Values.AddRange(Shapes.Varints(values.Span));
            groups[^1] = groups[^1] with { Earliest = Math.Min(groups[^1].Earliest, cursor.Earliest) };
        }

        return groups;
    }

    private sealed record Group((long Key, long Start) Id, List<long> Values, long Earliest);
}
