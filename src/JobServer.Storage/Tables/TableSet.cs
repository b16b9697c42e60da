using JobServer.Shuffle;

namespace JobServer.Storage.Tables;

/// <summary>Tables that share a memory budget for their changes, and spill them together when it runs out. Not thread-safe.</summary>
public sealed class TableSet(long memory, ScratchSpace scratch) : IDisposable
{
    private readonly List<Table> _tables = [];
    private readonly List<Changes> _changes = [];
    private DataFile? _spill;
    private long _used;

    public long SpilledBytes => _spill?.Length ?? 0;

    public Table Open(IEnumerable<SortedRun> runs)
    {
        _changes.Add(new Changes());
        _tables.Add(new Table(runs, _changes[^1], this));
        return _tables[^1];
    }

    public void Dispose()
    {
        _changes.ForEach(changes => changes.Dispose());
        _spill?.Dispose();
    }

    internal void Account(long bytes)
    {
        _used += bytes;
        if (_used > memory)
        {
            _spill ??= DataFile.Create(scratch);
            _tables.ForEach(table => table.Spill(_spill));
            _used = 0;
        }
    }
}
