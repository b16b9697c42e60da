using JobServer.Model;
using JobServer.Shuffle;

namespace JobServer.Storage.Tables;

/// <summary>Writes one sorted run in the layout of <see cref="RunFormat"/>, when a <see cref="Table"/> is saved or spilled.</summary>
internal sealed class RunWriter : IDisposable
{
    /// <summary>A page ends with the entry that brings it to this size.</summary>
    private const int PageBytes = 4 << 10;

    /// <summary>Finished pages are written to the file together, once there is this much of them.</summary>
    private const int WriteBytes = 256 << 10;

    private readonly DataFile _file;
    private readonly long _runStart;
    private readonly byte[] _filter;
    private readonly ByteBuffer _pageIndex = new();

    /// <summary>The finished pages that are not in the file yet, and from <see cref="_pageStart"/> the page that is being filled.</summary>
    private readonly ByteBuffer _unwritten = new();
    private int _pageStart;
    private long _entryCount;

    private RunWriter(DataFile file, long maxEntries)
    {
        _file = file;
        _runStart = file.Length;
        _filter = BloomFilter.Create(maxEntries);
    }

    private int PageLength => _unwritten.Length - _pageStart;

    /// <summary>Appends a run to a file that nothing else is writing.</summary>
    /// <param name="maxEntries">At least as many as will be written. It decides the size of the Bloom filter.</param>
    /// <param name="beneath">The table's older runs. A tombstone is left out if they have nothing that it could hide.</param>
    /// <param name="tableSize">The size of the table that those runs and this one make.</param>
    /// <returns>Null if there was nothing to write.</returns>
    public static SortedRun? Write(EntryCursor entries, long maxEntries, List<SortedRun> beneath, TableSize tableSize, DataFile file)
    {
        using var writer = new RunWriter(file, maxEntries);
        while (entries.MoveNext())
        {
            if (!entries.IsTombstone || RunStack.MayHold(beneath, KeyHash.Of(entries.Key)))
            {
                writer.Add(entries.Key, entries.Value, entries.IsTombstone);
            }
        }

        return writer.Finish(tableSize);
    }

    public void Dispose()
    {
        _unwritten.Dispose();
        _pageIndex.Dispose();
    }

    private void Add(ReadOnlySpan<byte> key, ReadOnlySpan<byte> value, bool isTombstone)
    {
        // A large value gets a page of its own, so that a look-up of one of its neighbours does not have to read it.
        if (value.Length >= PageBytes)
        {
            EndPage();
        }

        if (PageLength == 0)
        {
            _pageIndex.WriteLengthPrefixed(key);
        }

        _unwritten.WriteLengthPrefixed(key);
        _unwritten.WriteVarint(isTombstone ? RunFormat.TombstoneMarker : value.Length + 1L);
        _unwritten.Write(value);
        BloomFilter.Add(_filter, KeyHash.Of(key));
        _entryCount++;
        if (PageLength >= PageBytes)
        {
            EndPage();
        }
    }

    private void EndPage()
    {
        if (PageLength == 0)
        {
            return;
        }

        _pageIndex.WriteVarint(PageLength);
        _pageIndex.WriteInt32(RunFormat.Checksum(_unwritten.Span[_pageStart..]));
        if (_unwritten.Length >= WriteBytes)
        {
            _file.Append(_unwritten.Span);
            _unwritten.Clear();
        }

        _pageStart = _unwritten.Length;
    }

    private SortedRun? Finish(TableSize tableSize)
    {
        if (_entryCount == 0)
        {
            return null;
        }

        EndPage();
        var summaryStart = _unwritten.Length;
        _unwritten.WriteByte(RunFormat.Version);
        _unwritten.WriteVarint(_entryCount);
        _unwritten.WriteVarint(tableSize.Entries);
        _unwritten.WriteVarint(tableSize.Bytes);
        _unwritten.WriteLengthPrefixed(_filter);
        _unwritten.Write(_pageIndex.Span);
        var summary = _unwritten.Span[summaryStart..].ToArray();

        RunFormat.WriteFooter(_unwritten, summary);
        _file.Append(_unwritten.Span);
        return new SortedRun(_file, _runStart, _file.Length - _runStart, summary);
    }
}
