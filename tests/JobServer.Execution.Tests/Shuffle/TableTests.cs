using CsCheck;
using JobServer.Model;
using JobServer.Shuffle;
using JobServer.Storage.Tables;
using JobServer.Testing;

namespace JobServer.Execution.Tests.Shuffle;

public sealed class TableTests : IDisposable
{
    private readonly TempFolder _folder = new();
    private readonly ScratchSpace _scratch;
    private readonly DataFile _file;

    public TableTests()
    {
        _scratch = new ScratchSpace([_folder.Path]);
        _file = DataFile.Create(_scratch);
    }

    private enum Verb
    {
        Put,
        Get,
        Delete,
        DeleteAll,
        Scan,
        SaveAndReopen,
    }

    [Theory]
    [InlineData(1 << 30)]
    [InlineData(3_000)]
    public void A_table_is_a_sorted_map_through_spills_saves_and_compactions(int memory)
    {
        // Few different bytes, so that keys repeat and share prefixes.
        var keys = Gen.Int[0, 5].Select(digit => (byte)(digit * 51)).Array[2, 4];
        var values = Gen.Select(Gen.Byte, Gen.Frequency<int>((19, Gen.Int[0, 8]), (1, Gen.Const(5_000))), (fill, length) => (fill, length));
        var verbs = Gen.Frequency(
            (110, Verb.Put), (40, Verb.Get), (40, Verb.Delete), (2, Verb.DeleteAll), (8, Verb.Scan), (2, Verb.SaveAndReopen));
        var operations = Gen.Select(verbs, keys, values, (verb, key, value) => new Operation(verb, key, value.fill, value.length));

        Gen.OneOf(operations.Array[0, 20], operations.Array[0, 4_000]).Holds(20, sequence => CompareWithSortedMap(sequence, memory));
    }

    [Fact]
    public void Keys_that_share_long_prefixes_or_differ_only_in_trailing_zeros_are_saved_in_order()
    {
        var stretches = Gen.Select(
            Property.Pick<byte>(0, 255),
            Property.Pick(1, 9, 9, 9),
            (value, length) => Enumerable.Repeat(value, length));
        var anyKey = stretches.Array[0, 8].Select(parts => parts.SelectMany(part => part).ToArray());
        Gen.OneOf(anyKey.List[0, 20], anyKey.List[0, 20_000]).Holds(10, keys =>
        {
            using var tables = new TableSet(1 << 30, _scratch);
            var table = tables.Open([]);
            keys.ForEach(key => table.Put(key, key));

            var saved = new Table(table.Save(_file));

            Assert.Equal(keys.Distinct(BytesComparer.Instance).Order(BytesComparer.Instance), Keys(saved, [], 0));
            Assert.DoesNotContain(keys, key => !key.AsSpan().SequenceEqual(saved.Get(key)));
        });
    }

    [Fact]
    public void A_value_that_is_replaced_or_grows_again_and_again_does_not_use_up_the_memory()
    {
        using var tables = new TableSet(50_000, _scratch);
        var table = tables.Open([]);
        for (var i = 0; i < 2_000; i++)
        {
            table.Put([0], BitConverter.GetBytes(i));
            Bags.Append(table, [1], [(byte)i]);
        }

        using var bag = new ByteBuffer();
        Bags.Read(table, [1], 0, bag, int.MaxValue);
        Assert.Equal(Enumerable.Range(0, 2_000).Select(i => (byte)i), bag.ToArray());
        Assert.Equal(BitConverter.GetBytes(1_999), table.Get([0]));
        Assert.Equal(0, tables.SpilledBytes);
    }

    [Fact]
    public void A_scan_within_a_scan_does_not_move_the_outer_one()
    {
        using var tables = new TableSet(1 << 20, _scratch);
        var table = tables.Open([]);
        Enumerable.Range(0, 100).ToList().ForEach(i => table.Put([(byte)i], []));
        var counts = new List<int>();

        table.Scan([10], 0, (_, _) =>
        {
            counts.Add(Keys(table, [95], 0).Count);
            return true;
        });

        Assert.Equal(Enumerable.Repeat(5, 90), counts);
    }

    [Fact]
    public void A_small_change_to_a_large_table_writes_little_and_leaves_the_old_version_as_it_was()
    {
        using var tables = new TableSet(1 << 30, _scratch);
        var table = tables.Open([]);
        Enumerable.Range(0, 50_000).ToList().ForEach(i => table.Put(BitConverter.GetBytes(i), [1]));
        var first = table.Save(_file);
        var (runs, before) = (first, _file.Length);
        for (var round = 0; round < 200; round++)
        {
            table = tables.Open(runs);
            table.Put(BitConverter.GetBytes(round), [2]);
            runs = table.Save(_file);
        }

        Assert.InRange(_file.Length - before, 1, before / 4);
        Assert.InRange(runs.Count, 2, 8);
        Assert.Equal([2], new Table(runs).Get(BitConverter.GetBytes(7)));
        Assert.Equal([1], new Table(first).Get(BitConverter.GetBytes(7)));
    }

    [Fact]
    public void A_bag_is_read_in_pages_that_end_where_appends_did()
    {
        using var tables = new TableSet(50_000, _scratch);
        var table = tables.Open([]);
        var appends = Enumerable.Range(0, 500).Select(i => Enumerable.Repeat((byte)i, 700).ToArray()).ToList();
        appends.ForEach(data => Bags.Append(table, [1], data));
        var pages = new List<byte[]>();
        for (int? chunk = 0; chunk is not null;)
        {
            using var page = new ByteBuffer();
            chunk = Bags.Read(table, [1], chunk.Value, page, 10_000);
            pages.Add(page.ToArray());
        }

        Assert.Equal(appends.SelectMany(data => data), pages.SelectMany(page => page));
        Assert.All(pages, page => Assert.True(page.Length % 700 == 0 && page.Length < 13_000));
        Bags.Clear(table, [1]);
        Assert.Empty(table.Save(_file));
    }

    [Fact]
    public void A_bag_of_no_bytes_is_listed_until_it_is_cleared()
    {
        // Java's sets are multimaps whose values encode to nothing.
        using var tables = new TableSet(1 << 20, _scratch);
        var table = tables.Open([]);
        Bags.Append(table, [1, 2], []);
        Assert.Equal([[1, 2]], Bags.List(table, [1], 1, 10));
        Bags.Clear(table, [1, 2]);
        Assert.Empty(Bags.List(table, [1], 1, 10));
    }

    [Fact]
    public void A_damaged_run_is_refused_and_never_misread()
    {
        using var tables = new TableSet(1 << 20, _scratch);
        var table = tables.Open([]);
        Enumerable.Range(0, 600).ToList().ForEach(i => table.Put(BitConverter.GetBytes(i), new byte[i % 9]));
        var expected = Keys(new Table(table.Save(_file)), [], 0);
        var bytes = File.ReadAllBytes(_file.Path);
        var refused = 0;
        Damage.InPlace.Holds(2_000, damage =>
        {
            var damaged = _file.Append(damage.ApplyTo(bytes));
            try
            {
                Assert.Equal(expected, Keys(new Table([SortedRun.Open(_file, damaged.Offset, damaged.Length)]), [], 0));
            }
            catch (InvalidDataException)
            {
                refused++;
            }
        });

        Assert.InRange(refused, 1_900, 2_000);
    }

    public void Dispose()
    {
        _file.Dispose();
        _scratch.Dispose();
        _folder.Dispose();
    }

    private static List<byte[]> Keys(Table table, byte[] from, int prefixLength)
    {
        var keys = new List<byte[]>();
        table.Scan(from, prefixLength, (key, _) =>
        {
            keys.Add(key.ToArray());
            return true;
        });
        return keys;
    }

    private static void Apply(Operation operation, Table table, SortedDictionary<byte[], byte[]> model)
    {
        var key = operation.Key;
        switch (operation.Verb)
        {
            case Verb.Put:
                model[key] = [.. Enumerable.Repeat(operation.Fill, operation.Length)];
                table.Put(key, model[key]);
                break;
            case Verb.Delete:
                table.Delete(key);
                model.Remove(key);
                break;
            case Verb.DeleteAll:
                table.DeleteAll(key);
                model.Keys.Where(other => other.AsSpan().StartsWith(key)).ToList().ForEach(other => model.Remove(other));
                break;
            case Verb.Scan:
                Assert.Equal(
                    model.Keys.Where(other => other[0] == key[0] && BytesComparer.Instance.Compare(other, key) >= 0),
                    Keys(table, key, 1));
                break;
            case Verb.Get:
                Assert.Equal(model.GetValueOrDefault(key), table.Get(key));
                break;
        }
    }

    private void CompareWithSortedMap(Operation[] operations, int memory)
    {
        var model = new SortedDictionary<byte[], byte[]>(BytesComparer.Instance);
        var remaining = new Queue<Operation>(operations);
        IReadOnlyList<SortedRun> runs = [];
        while (remaining.Count > 0)
        {
            using var tables = new TableSet(memory, _scratch);
            var table = tables.Open(runs.Select(run => SortedRun.Open(_file, run.Offset, run.Length)));
            while (remaining.TryDequeue(out var operation) && operation.Verb != Verb.SaveAndReopen)
            {
                Apply(operation, table, model);
            }

            runs = table.Save(_file);
            Assert.All(runs, run => Assert.Same(_file, run.File));
        }

        Assert.Equal(model.Keys, Keys(new Table(runs), [], 0));
    }

    /// <summary>A value is <paramref name="Length"/> times the byte <paramref name="Fill"/>.</summary>
    private sealed record Operation(Verb Verb, byte[] Key, byte Fill, int Length)
    {
        public override string ToString() => $"{Verb} {Convert.ToHexString(Key)}{(Verb == Verb.Put ? $" = {Length} x {Fill}" : "")}";
    }
}
