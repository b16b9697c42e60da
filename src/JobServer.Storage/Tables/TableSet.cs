using JobServer.Shuffle;

namespace JobServer.Storage.Tables;

/// <summary>
/// The tables that one task changes. Their memtables share a memory budget, and when it runs out they are all spilled to one temporary
/// file. Disposing frees the memory and removes that file, so save the tables first. It is not thread-safe.
/// </summary>
public sealed class TableSet(long memory, ScratchSpace scratch) : IDisposable
{
    private readonly List<Table> _tables = [];
    private readonly List<Memtable> _memtables = [];
    private DataFile? _spillFile;
    private long _usedMemory;

    public long SpilledBytes => _spillFile?.Length ?? 0;

    /// <summary>Opens a version of a table for changing.</summary>
    /// <param name="runs">The version's runs, oldest first. A new table has none.</param>
    public Table Open(IEnumerable<SortedRun> runs)
    {
        var memtable = new Memtable();
        _memtables.Add(memtable);
        var table = new Table(runs, memtable, this);
        _tables.Add(table);
        return table;
    }

    public void Dispose()
    {
        foreach (var memtable in _memtables)
        {
            memtable.Dispose();
        }

        _spillFile?.Dispose();
    }

    internal void AddUsedMemory(long bytes)
    {
        _usedMemory += bytes;
        if (_usedMemory <= memory)
        {
            return;
        }

        _spillFile ??= DataFile.Create(scratch);
        foreach (var table in _tables)
        {
            table.Spill(_spillFile);
        }

        _usedMemory = 0;
    }
}
