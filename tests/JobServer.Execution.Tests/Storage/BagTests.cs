using JobServer.Model;
using JobServer.Storage.Tables;

namespace JobServer.Execution.Tests.Storage;

public sealed class BagTests : IDisposable
{
    private readonly TableRig _rig = new();

    [Fact]
    public void A_bag_is_read_in_pages_that_end_where_appends_did()
    {
        using var tables = _rig.NewTableSet(memory: 50_000);
        var table = tables.Open([]);
        var appends = Enumerable.Range(0, 500).Select(i => Enumerable.Repeat((byte)i, 700).ToArray()).ToList();
        foreach (var data in appends)
        {
            Bags.Append(table, [1], data);
        }

        var pages = new List<byte[]>();
        int? chunk = 0;
        while (chunk is not null)
        {
            using var page = new ByteBuffer();
            chunk = Bags.Read(table, [1], chunk.Value, page, enough: 10_000);
            pages.Add(page.ToArray());
        }

        Assert.Equal(appends.SelectMany(data => data), pages.SelectMany(page => page));
        Assert.All(pages, page => Assert.True(page.Length % 700 == 0 && page.Length < 13_000));

        Bags.Clear(table, [1]);
        Assert.Empty(table.Save(_rig.File));
    }

    [Fact]
    public void A_bag_of_no_bytes_is_listed_until_it_is_cleared()
    {
        // Java's sets are multimaps whose values encode to nothing.
        using var tables = _rig.NewTableSet(memory: 1 << 20);
        var table = tables.Open([]);

        Bags.Append(table, [1, 2], []);
        Assert.Equal([[1, 2]], Bags.List(table, [1], prefixLength: 1, maxCount: 10));

        Bags.Clear(table, [1, 2]);
        Assert.Empty(Bags.List(table, [1], prefixLength: 1, maxCount: 10));
    }

    public void Dispose() => _rig.Dispose();
}
