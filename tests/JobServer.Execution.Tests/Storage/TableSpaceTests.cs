using JobServer.Storage.Tables;

namespace JobServer.Execution.Tests.Storage;

/// <summary>How a table gives space back, and what that costs.</summary>
public sealed class TableSpaceTests : IDisposable
{
    /// <summary>A run of version 1, with the value C3D4 under A1, and an empty one under B2.</summary>
    private const string RunOfVersion1 = "01A103C3D401B201" + "0102080142008009080400" + "01A10809BB94D1" + "00000012007236A5";

    private readonly TableRig _rig = new();

    [Theory]
    [InlineData(true)]
    [InlineData(false)]
    public void Large_values_are_freed_by_the_save_that_deletes_or_shortens_them(bool deletes)
    {
        var runs = Change([], table => PutAll(table, count: 100, new byte[10_000]));

        runs = Change(runs, table =>
        {
            table.Put([255, 255], [1]);
            if (deletes)
            {
                table.DeleteAll([0]);
            }
            else
            {
                PutAll(table, count: 100, [1]);
            }
        });

        Assert.InRange(runs.Sum(run => run.Length), 1, 1_200);
        Assert.Equal(deletes ? 1 : 101, TableRig.Keys(new Table(runs)).Count);
    }

    [Fact]
    public void The_one_survivor_of_many_keys_does_not_keep_their_filter()
    {
        var runs = Change([], table => PutAll(table, count: 50_000, []));

        runs = Change(runs, table =>
        {
            table.DeleteAll([0]);
            table.Put([1], []);
        });

        Assert.InRange(Assert.Single(runs).Length, 1, 64);
    }

    [Fact]
    public void A_key_that_comes_and_goes_between_two_saves_writes_nothing()
    {
        var before = Change([], table => PutAll(table, count: 1_000, [1]));

        var after = Change(before, table =>
        {
            table.Put([1], [1]);
            table.Delete([1]);
        });

        Assert.Equal(before, after);
    }

    [Fact]
    public void A_sliding_range_of_keys_stays_in_bounded_space_and_each_is_written_a_few_times()
    {
        const int Saves = 2_000;
        const int LiveKeys = 256;
        const int ValueBytes = 1_000;
        IReadOnlyList<SortedRun> runs = [];
        for (var i = 0; i < Saves; i++)
        {
            runs = Change(runs, table =>
            {
                table.Put(KeyOf(i), new byte[ValueBytes]);
                table.Delete(KeyOf(i - LiveKeys));
            });

            Assert.InRange(runs.Sum(run => run.Length), 1, 2.1 * LiveKeys * ValueBytes);
            Assert.InRange(runs.Count, 1, 10);
        }

        Assert.InRange(_rig.File.Length, 1, Math.Log2(LiveKeys) * Saves * ValueBytes);
    }

    [Fact]
    public void A_run_of_version_1_is_read_and_its_table_is_measured_when_it_changes()
    {
        var stored = _rig.File.Append(Convert.FromHexString(RunOfVersion1));
        var old = SortedRun.Open(_rig.File, stored.Offset, stored.Length);

        var runs = Change([old], table => table.Delete([0xB2]));

        Assert.Equal([0xC3, 0xD4], new Table(runs).Get([0xA1]));
        Assert.Equal(new TableSize(Entries: 1, Bytes: 5), Assert.Single(runs).TableSize);
    }

    public void Dispose() => _rig.Dispose();

    private static byte[] KeyOf(int number) => [0, .. BitConverter.GetBytes(number)];

    private static void PutAll(Table table, int count, byte[] value)
    {
        for (var i = 0; i < count; i++)
        {
            table.Put(KeyOf(i), value);
        }
    }

    private IReadOnlyList<SortedRun> Change(IReadOnlyList<SortedRun> runs, Action<Table> change)
    {
        using var tables = _rig.NewTableSet(memory: 1 << 30);
        var table = tables.Open(runs);
        change(table);
        return table.Save(_rig.File);
    }
}
