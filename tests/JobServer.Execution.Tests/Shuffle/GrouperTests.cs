using CsCheck;
using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Shuffle;
using JobServer.Shuffle.Grouping;
using JobServer.Testing;

namespace JobServer.Execution.Tests.Shuffle;

public sealed class GrouperTests
{
    [Theory]
    [InlineData(false)]
    [InlineData(true)]
    public void Each_group_comes_once_with_its_values_in_order(bool merging) =>
        Gen.Select(AnyPair(keys: 5).Array[0, 60].Array[1, 2], Property.Pick(1 << 30, 100_000)).Holds(200, sample =>
        {
            var (uses, memory) = sample;
            CheckGrouping(uses, merging, memory);
        });

    /// <summary>So many keys that some share a 32-bit hash. Such a case is too large to shrink.</summary>
    [Theory]
    [InlineData(1, false, 1 << 30)]
    [InlineData(2, false, 100_000)]
    [InlineData(3, true, 1 << 30)]
    [InlineData(4, true, 100_000)]
    public void Very_many_groups_each_come_once_whether_or_not_they_spilled(int seed, bool merging, int memory)
    {
        var uses = AnyPair(keys: 1_000_000).Array[150_000].Array[2].At(Property.SeedOf(seed));

        var spilled = CheckGrouping(uses, merging, memory);

        Assert.Equal(memory < 1 << 30, spilled > 0);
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

        Assert.Equal(
            pairs.GroupBy(pair => pair.Key, pair => pair.Value).Select(values => values.ToArray()),
            groups.Select(group => group.Values.Order().ToArray()));
        Assert.Equal([0, 2_000, 100_001], groups.Select(group => group.Earliest));
        Assert.Equal(0, grouper.SpilledBytes);
    }

    /// <summary>A tenth have the same key.</summary>
    private static Gen<Pair> AnyPair(int keys) => Gen.Select(
        Gen.Frequency<int>((9, Gen.Int[0, keys - 1]), (1, Gen.Const(7))),
        Gen.Int[0, 1_000_000],
        Gen.Int[0, 99],
        Property.Pick(0, 200, -200, -400),
        (key, value, timestamp, start) => new Pair(key, value, timestamp, start, start + 300));

    /// <param name="uses">One grouper is filled and drained with each in turn.</param>
    /// <returns>The bytes that it spilled.</returns>
    private static long CheckGrouping(Pair[][] uses, bool merging, int memory)
    {
        const long Watermark = 50;
        using var folder = new TempFolder();
        using var scratch = new ScratchSpace([folder.Path]);
        using var grouper = new Grouper(new ElementCoder(Shapes.Pairs), merging, Watermark, memory, scratch);
        foreach (var pairs in uses)
        {
            pairs.Chunk(2_000).ToList().ForEach(block => grouper.Add(Shapes.Encode(block)));

            var groups = Read(grouper);

            var expected = pairs.ToLookup(pair => (pair.Key, pair.Start));
            Assert.Equal(expected.Count, groups.Count);
            Assert.DoesNotContain(groups, group => !expected[group.Id].Select(pair => pair.Value).SequenceEqual(group.Values));
            Assert.DoesNotContain(groups, group => group.Earliest != EarliestOnTime(expected[group.Id]));
            if (merging)
            {
                var ids = groups.Select(group => group.Id).ToList();
                Assert.True(ids.GroupBy(id => id.Key).SelectMany(key => key.Order()).SequenceEqual(ids));
            }
        }

        return grouper.SpilledBytes;

        static long EarliestOnTime(IEnumerable<Pair> pairs) =>
            pairs.Select(pair => pair.Timestamp).Where(time => time >= Watermark).DefaultIfEmpty(EventTime.Never).Min();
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
