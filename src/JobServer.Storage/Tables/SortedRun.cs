using JobServer.Model;
using JobServer.Shuffle;

namespace JobServer.Storage.Tables;

/// <summary>
/// An immutable sorted run of a <see cref="Table"/>, which other stores call an SSTable. It lies in part of a file, in the layout of
/// <see cref="RunFormat"/>. Only its summary is in memory: a Bloom filter, and each page's first key. Threads may share it.
/// </summary>
public sealed class SortedRun
{
    // Estimates of the memory that this object takes, and that each Page does.
    private const int OverheadBytes = 200;
    private const long BytesPerPage = 32;

    /// <summary>The summary as it is stored. The filter and the pages' first keys are ranges of it, and are not copied.</summary>
    private readonly byte[] _summary;
    private readonly Range _filter;
    private readonly List<Page> _pages = [];

    internal SortedRun(DataFile file, long offset, long length, byte[] summary)
    {
        File = file;
        Offset = offset;
        Length = length;
        _summary = summary;

        var reader = new ByteReader(summary);
        var version = reader.ReadByte();
        if (version != RunFormat.Version)
        {
            throw new InvalidDataException($"A state file has format {version}, and this release reads format {RunFormat.Version}.");
        }

        EntryCount = reader.ReadVarint();
        _filter = ReadRangeOfSummary(ref reader);
        ReadPageIndex(ref reader);
        if (Filter.Length < BloomFilter.WordBytes || EntryCount <= 0 || EntryCount > length)
        {
            throw RunFormat.Damaged();
        }
    }

    public DataFile File { get; }

    public long Offset { get; }

    public long Length { get; }

    /// <summary>An estimate of the memory that it takes, for the cache that keeps runs open.</summary>
    public long MemoryBytes => OverheadBytes + _summary.Length + (_pages.Count * BytesPerPage);

    /// <summary>The number of entries, including tombstones.</summary>
    internal long EntryCount { get; }

    private ReadOnlySpan<byte> Filter => _summary.AsSpan(_filter);

    /// <summary>Reads and checks a run's summary. Each page is checked when it is read.</summary>
    /// <exception cref="InvalidDataException">These bytes are not a run.</exception>
    public static SortedRun Open(DataFile file, long offset, long length)
    {
        if (length < RunFormat.FooterBytes || offset < 0 || length > file.Length - offset)
        {
            throw RunFormat.Damaged();
        }

        var bytesBeforeFooter = length - RunFormat.FooterBytes;
        Span<byte> footer = stackalloc byte[RunFormat.FooterBytes];
        file.Read(offset + bytesBeforeFooter, footer);
        var reader = new ByteReader(footer);
        var summaryLength = reader.ReadInt32();
        var checksum = reader.ReadInt32();
        if (summaryLength < 0 || summaryLength > Math.Min(Array.MaxLength, bytesBeforeFooter))
        {
            throw RunFormat.Damaged();
        }

        var summary = new byte[summaryLength];
        file.Read(offset + bytesBeforeFooter - summaryLength, summary);
        if (RunFormat.Checksum(summary) != checksum)
        {
            throw RunFormat.Damaged();
        }

        return new SortedRun(file, offset, length, summary);
    }

    /// <param name="hash">The <see cref="KeyHash"/> of the key, which the caller computes once for all runs.</param>
    /// <param name="value">A copy of the value, or null if the entry is a tombstone.</param>
    /// <returns>Whether the run has an entry for the key.</returns>
    internal bool TryGet(ReadOnlySpan<byte> key, ulong hash, out byte[]? value)
    {
        value = null;
        if (!BloomFilter.MayHold(Filter, hash))
        {
            return false;
        }

        using var cursor = From(key);
        if (!cursor.MoveNext() || !cursor.Key.SequenceEqual(key))
        {
            return false;
        }

        value = cursor.IsTombstone ? null : cursor.Value.ToArray();
        return true;
    }

    /// <summary>The entries whose keys are not less than this one, in order.</summary>
    internal EntryCursor From(ReadOnlySpan<byte> key)
    {
        var cursor = new Cursor(this, FindPage(key));
        cursor.SkipKeysBefore(key);
        return cursor;
    }

    /// <summary>Finds by binary search the last page whose first key is not after this one, or else the first page.</summary>
    private int FindPage(ReadOnlySpan<byte> key)
    {
        var low = 0;
        var high = _pages.Count - 1;
        while (low < high)
        {
            var middle = (low + high + 1) / 2;
            var firstKey = _summary.AsSpan(_pages[middle].FirstKey);
            if (firstKey.SequenceCompareTo(key) <= 0)
            {
                low = middle;
            }
            else
            {
                high = middle - 1;
            }
        }

        return low;
    }

    /// <summary>Reads the rest of the summary. The pages that it lists must fill the run exactly, up to the summary.</summary>
    private void ReadPageIndex(ref ByteReader reader)
    {
        var pageOffset = Offset;
        var pagesEnd = Offset + Length - RunFormat.FooterBytes - _summary.Length;
        while (!reader.AtEnd)
        {
            var firstKey = ReadRangeOfSummary(ref reader);
            var pageLength = reader.ReadVarint();
            if (pageLength <= 0 || pageLength > Math.Min(int.MaxValue, pagesEnd - pageOffset))
            {
                throw RunFormat.Damaged();
            }

            var checksum = reader.ReadInt32();
            _pages.Add(new Page(firstKey, pageOffset, (int)pageLength, checksum));
            pageOffset += pageLength;
        }

        if (pageOffset != pagesEnd)
        {
            throw RunFormat.Damaged();
        }
    }

    /// <summary>Steps over length-prefixed bytes of the summary, and returns where they are in it.</summary>
    private Range ReadRangeOfSummary(ref ByteReader reader)
    {
        var length = reader.ReadLengthPrefixed().Length;
        var end = _summary.Length - reader.Rest.Length;
        return (end - length)..end;
    }

    private readonly record struct Page(Range FirstKey, long Offset, int Length, int Checksum);

    /// <summary>Reads a run from the start of one page onward, with one page in memory at a time.</summary>
    private sealed class Cursor(SortedRun run, int firstPage) : EntryCursor
    {
        private readonly ByteBuffer _page = new();
        private int _nextPage = firstPage;

        // Where the current entry is in the page. It ends with its value.
        private int _keyStart;
        private int _keyLength;
        private int _valueLength;
        private int _entryEnd;
        private bool _isTombstone;

        /// <summary>Whether <see cref="SkipKeysBefore"/> has already read the entry that the next move is to show.</summary>
        private bool _hasReadAhead;

        public override ReadOnlySpan<byte> Key => _page.Span.Slice(_keyStart, _keyLength);

        public override ReadOnlySpan<byte> Value => _page.Span.Slice(_entryEnd - _valueLength, _valueLength);

        public override bool IsTombstone => _isTombstone;

        public void SkipKeysBefore(ReadOnlySpan<byte> key)
        {
            while (MoveNext())
            {
                if (Key.SequenceCompareTo(key) >= 0)
                {
                    _hasReadAhead = true;
                    return;
                }
            }
        }

        public override bool MoveNext()
        {
            if (_hasReadAhead)
            {
                _hasReadAhead = false;
                return true;
            }

            if (_entryEnd == _page.Length)
            {
                if (_nextPage >= run._pages.Count)
                {
                    return false;
                }

                LoadNextPage();
            }

            var reader = new ByteReader(_page.Span[_entryEnd..]);
            _keyLength = reader.ReadLengthPrefixed().Length;
            _keyStart = _page.Length - reader.Rest.Length - _keyLength;
            var lengthPlusOne = (int)reader.ReadVarint();
            _isTombstone = lengthPlusOne == RunFormat.TombstoneMarker;
            _valueLength = _isTombstone ? 0 : lengthPlusOne - 1;
            reader.Read(_valueLength);
            _entryEnd = _page.Length - reader.Rest.Length;
            return true;
        }

        public override void Dispose()
        {
            _page.Dispose();
            base.Dispose();
        }

        private void LoadNextPage()
        {
            var page = run._pages[_nextPage];
            _nextPage++;
            _entryEnd = 0;
            _page.Clear();
            run.File.Read(page.Offset, _page.Extend(page.Length));
            if (RunFormat.Checksum(_page.Span) != page.Checksum)
            {
                throw RunFormat.Damaged();
            }
        }
    }
}
