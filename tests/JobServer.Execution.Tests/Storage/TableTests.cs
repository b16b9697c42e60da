using CsCheck;
using JobServer.Model;
using JobServer.Storage;
using JobServer.Storage.Tables;
using JobServer.Testing;

namespace JobServer.Execution.Tests.Storage;

/// <summary>What a table costs and what it stores. <see cref="TableModelTests"/> checks that it behaves as a map.</summary>
public sealed class TableTests : IDisposable
{
    private readonly TableRig _rig = new();

    [Fact]
    public void Keys_that_share_long_prefixes_or_differ_only_in_trailing_zeros_are_saved_in_order()
    {
        // A key is stretches of 0 and of 255. Most stretches are longer than the eight bytes that one pass of the sort looks at.
        var stretches = Gen.Select(
            Property.Pick<byte>(0, 255),
            Property.Pick(1, 9, 9, 9),
            (value, length) => Enumerable.Repeat(value, length));
        var anyKey = stretches.Array[0, 8].Select(parts => parts.SelectMany(part => part).ToArray());
        Gen.OneOf(anyKey.List[0, 20], anyKey.List[0, 20_000]).Holds(10, keys =>
        {
            using var tables = _rig.NewTableSet(memory: 1 << 30);
            var table = tables.Open([]);
            foreach (var key in keys)
            {
                table.Put(key, key);
            }

            var saved = new Table(table.Save(_rig.File));

            Assert.Equal(keys.Distinct(BytesComparer.Instance).Order(BytesComparer.Instance), TableRig.Keys(saved));
            Assert.DoesNotContain(keys, key => !key.AsSpan().SequenceEqual(saved.Get(key)));
        });
    }

    [Fact]
    public void A_value_that_is_replaced_or_grows_again_and_again_does_not_use_up_the_memory()
    {
        using var tables = _rig.NewTableSet(memory: 50_000);
        var table = tables.Open([]);
        for (var i = 0; i < 2_000; i++)
        {
            table.Put([0], BitConverter.GetBytes(i));
            Bags.Append(table, [1], [(byte)i]);
        }

        using var bag = new ByteBuffer();
        Bags.Read(table, [1], chunk: 0, bag, enough: int.MaxValue);
        Assert.Equal(Enumerable.Range(0, 2_000).Select(i => (byte)i), bag.ToArray());
        Assert.Equal(BitConverter.GetBytes(1_999), table.Get([0]));
        Assert.Equal(0, tables.SpilledBytes);
    }

    [Fact]
    public void A_scan_within_a_scan_does_not_move_the_outer_one()
    {
        using var tables = _rig.NewTableSet(memory: 1 << 20);
        var table = tables.Open([]);
        for (byte key = 0; key < 100; key++)
        {
            table.Put([key], []);
        }

        var innerCounts = new List<int>();
        table.Scan([10], prefixLength: 0, (_, _) =>
        {
            innerCounts.Add(TableRig.Keys(table, from: [95]).Count);
            return true;
        });

        Assert.Equal(Enumerable.Repeat(5, 90), innerCounts);
    }

    [Fact]
    public void A_small_change_to_a_large_table_writes_little_and_leaves_the_old_version_as_it_was()
    {
        using var tables = _rig.NewTableSet(memory: 1 << 30);
        var table = tables.Open([]);
        for (var i = 0; i < 50_000; i++)
        {
            table.Put(BitConverter.GetBytes(i), [1]);
        }

        var firstVersion = table.Save(_rig.File);
        var firstVersionBytes = _rig.File.Length;

        var runs = firstVersion;
        for (var round = 0; round < 200; round++)
        {
            table = tables.Open(runs);
            table.Put(BitConverter.GetBytes(round), [2]);
            runs = table.Save(_rig.File);
        }

        Assert.InRange(_rig.File.Length - firstVersionBytes, 1, firstVersionBytes / 4);
        Assert.InRange(runs.Count, 2, 8);
        Assert.Equal([2], new Table(runs).Get(BitConverter.GetBytes(7)));
        Assert.Equal([1], new Table(firstVersion).Get(BitConverter.GetBytes(7)));
    }

    [Fact]
    public void A_run_has_the_bytes_that_checkpoints_depend_on()
    {
        using var tables = _rig.NewTableSet(memory: 1 << 20);
        var table = tables.Open([]);
        table.Put([0xB2], []);
        table.Put([0xA1], [0xC3, 0xD4]);

        table.Save(_rig.File);

        const string Page = "01A1" + "03C3D4" + "01B2" + "01";
        const string VersionCountsAndFilter = "02" + "02" + "0208" + "08" + "0142008009080400";
        const string PageIndex = "01A1" + "08" + "09BB94D1";
        const string Footer = "00000014" + "581B05DA";
        Assert.Equal(Page + VersionCountsAndFilter + PageIndex + Footer, Convert.ToHexString(File.ReadAllBytes(_rig.File.Path)));
    }

    [Fact]
    public void A_damaged_run_is_refused_and_never_misread()
    {
        using var tables = _rig.NewTableSet(memory: 1 << 20);
        var table = tables.Open([]);
        for (var i = 0; i < 600; i++)
        {
            table.Put(BitConverter.GetBytes(i), new byte[i % 9]);
        }

        var expected = TableRig.Keys(new Table(table.Save(_rig.File)));
        var intact = File.ReadAllBytes(_rig.File.Path);
        var refused = 0;
        Damage.InPlace.Holds(2_000, damage =>
        {
            var damaged = _rig.File.Append(damage.ApplyTo(intact));
            try
            {
                var run = SortedRun.Open(_rig.File, damaged.Offset, damaged.Length);
                Assert.Equal(expected, TableRig.Keys(new Table([run])));
            }
            catch (DamagedFileException)
            {
                refused++;
            }
        });

        Assert.InRange(refused, 1_900, 2_000);
    }

    public void Dispose() => _rig.Dispose();
}
