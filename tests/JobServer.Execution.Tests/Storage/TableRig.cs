using JobServer.Shuffle;
using JobServer.Storage.Tables;
using JobServer.Testing;

namespace JobServer.Execution.Tests.Storage;

/// <summary>The temporary files that a test of tables needs: one to save runs in, and space to spill to.</summary>
internal sealed class TableRig : IDisposable
{
    private readonly TempFolder _folder = new();
    private readonly ScratchSpace _scratch;

    public TableRig()
    {
        _scratch = new ScratchSpace([_folder.Path]);
        File = DataFile.Create(_scratch);
    }

    public DataFile File { get; }

    /// <summary>The keys that a scan visits. By default, that is all of them.</summary>
    public static List<byte[]> Keys(Table table, ReadOnlySpan<byte> from = default, int prefixLength = 0)
    {
        var keys = new List<byte[]>();
        table.Scan(from, prefixLength, (key, _) =>
        {
            keys.Add(key.ToArray());
            return true;
        });
        return keys;
    }

    public TableSet NewTableSet(long memory) => new(memory, _scratch);

    public void Dispose()
    {
        File.Dispose();
        _scratch.Dispose();
        _folder.Dispose();
    }
}
