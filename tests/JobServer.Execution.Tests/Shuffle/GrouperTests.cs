using CsCheck;
using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Shuffle;
using JobServer.Shuffle.Grouping;
using JobServer.Testing;

namespace JobServer.Execution.Tests.Shuffle;

/// <summary>Checks the grouper against LINQ's grouping, in memory and with spills.</summary>
public sealed class GrouperTests
{
    private const int PairsPerBlock = 2_000;
    private const long Watermark = 50;

    [Theory]
    [InlineData(false)]
    [InlineData(true)]
    public void Each_group_comes_once_with_its_values_in_order(bool merging)
    {
        var anyFillings = AnyPair(keys: 5).Array[0, 60].Array[1, 2];
        var anyMemory = Property.Pick(1 << 30, 100_000);

        Gen.Select(anyFillings, anyMemory).Holds(200, sample =>
        {
            var (fillings, memory) = sample;
            CheckGrouping(fillings, merging, memory);
        });
    }

    /// <summary>There are so many keys that some share a 32-bit hash. Such a case is too large to shrink, so its seeds are fixed.</summary>
    [Theory]
    [InlineData(1, false, 1 << 30)]
    [InlineData(2, false, 100_000)]
    [InlineData(3, true, 1 << 30)]
    [InlineData(4, true, 100_000)]
    public void Very_many_groups_each_come_once_whether_or_not_they_spilled(int seed, bool merging, int memory)
    {
        var fillings = AnyPair(keys: 1_000_000).Array[150_000].Array[2].At(Property.SeedOf(seed));

        var spilled = CheckGrouping(fillings, merging, memory);

        Assert.Equal(memory < 1 << 30, spilled > 0);
    }

    [Fact]
    public void Blocks_of_one_key_that_are_on_disk_join_their_group_without_being_written_again()
    {
        using var folder = new TempFolder();
        using var scratch = new ScratchSpace([folder.Path]);
        using var file = DataFile.Create(scratch);
        using var grouper = new Grouper(new ElementCoder(Shapes.Pairs), merging: false, watermark: 0, memory: 1 << 20, scratch);

        // Fifty blocks have a single key each, 0 and 1 in turn. The last block mixes the keys 0, 1 and 2.
        var singleKeyPairs = Enumerable.Range(0, 100_000).Select(i => new Pair(i / PairsPerBlock % 2, i, i, 0, 10));
        var mixedPairs = Enumerable.Range(100_000, PairsPerBlock).Select(i => new Pair(i % 3, i, i, 0, 10));
        var pairs = singleKeyPairs.Concat(mixedPairs).ToList();
        foreach (var block in pairs.Chunk(PairsPerBlock).Select(Shapes.Encode))
        {
            grouper.Add(block, file.Append(block));
        }

        var groups = ReadGroups(grouper).OrderBy(group => group.Id).ToList();

        Assert.Equal(
            pairs.GroupBy(pair => pair.Key, pair => pair.Value).Select(values => values.ToArray()),
            groups.Select(group => group.Values.Order().ToArray()));
        Assert.Equal([0, 2_000, 100_001], groups.Select(group => group.Earliest));
        Assert.Equal(0, grouper.SpilledBytes);
    }

    /// <summary>Generates pairs in four overlapping windows. A tenth of them have one hot key.</summary>
    private static Gen<Pair> AnyPair(int keys) => Gen.Select(
        Gen.Frequency<int>((9, Gen.Int[0, keys - 1]), (1, Gen.Const(7))),
        Gen.Int[0, 1_000_000],
        Gen.Int[0, 99],
        Property.Pick(0, 200, -200, -400),
        (key, value, timestamp, start) => new Pair(key, value, timestamp, start, start + 300));

    /// <param name="fillings">One grouper is filled with each of these in turn, and drained after each.</param>
    /// <returns>The bytes that it spilled.</returns>
    private static long CheckGrouping(Pair[][] fillings, bool merging, int memory)
    {
        using var folder = new TempFolder();
        using var scratch = new ScratchSpace([folder.Path]);
        using var grouper = new Grouper(new ElementCoder(Shapes.Pairs), merging, Watermark, memory, scratch);
        foreach (var pairs in fillings)
        {
            foreach (var block in pairs.Chunk(PairsPerBlock))
            {
                grouper.Add(Shapes.Encode(block));
            }

            var groups = ReadGroups(grouper);

            var expected = pairs.ToLookup(pair => (pair.Key, pair.Start));
            Assert.Equal(expected.Count, groups.Count);
            Assert.DoesNotContain(groups, group => !expected[group.Id].Select(pair => pair.Value).SequenceEqual(group.Values));
            Assert.DoesNotContain(groups, group => group.Earliest != EarliestOnTime(expected[group.Id]));
            if (merging)
            {
                // A key's windows must already be together, and in the order of their start.
                var ids = groups.ConvertAll(group => group.Id);
                var orderedWithinKeys = ids.GroupBy(id => id.Key).SelectMany(idsOfKey => idsOfKey.Order());
                Assert.True(orderedWithinKeys.SequenceEqual(ids));
            }
        }

        return grouper.SpilledBytes;
    }

    private static long EarliestOnTime(IEnumerable<Pair> pairs)
    {
        var onTime = pairs.Select(pair => pair.Timestamp).Where(time => time >= Watermark);
        return onTime.DefaultIfEmpty(EventTime.Never).Min();
    }

    /// <summary>Drains the grouper, and joins adjacent fragments that have the same key and window.</summary>
    private static List<Group> ReadGroups(Grouper grouper)
    {
        var groups = new List<Group>();
        using var cursor = grouper.Drain();
        using var values = new ByteBuffer();
        while (cursor.MoveNext())
        {
            var id = (Shapes.Varints(cursor.Key).Single(), WindowCoder.ReadInterval(cursor.Window).Start);
            if (groups.Count == 0 || groups[^1].Id != id)
            {
                groups.Add(new Group(id));
            }

            var group = groups[^1];
            values.Clear();
            cursor.CopyValues(values);
            group.Values.AddRange(Shapes.Varints(values.Span));
            group.Earliest = Math.Min(group.Earliest, cursor.Earliest);
        }

        return groups;
    }

    private sealed record Group((long Key, long Start) Id)
    {
        public List<long> Values { get; } = [];

        public long Earliest { get; set; } = EventTime.Never;
    }
}
