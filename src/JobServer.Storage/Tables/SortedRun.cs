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

    /// <summary>A copy is written in parts of about this size.</summary>
    private const int CopyBytes = 256 << 10;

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
        if (version is not (RunFormat.Version or RunFormat.VersionWithoutTableSize))
        {
            throw FailureException.Fatal(
                $"A state file has format {version}, and this release reads formats up to {RunFormat.Version}. " +
                "Resume with the release that wrote it.");
        }

        EntryCount = reader.ReadVarint();
        if (version != RunFormat.VersionWithoutTableSize)
        {
            var liveEntries = reader.ReadVarint();
            var liveBytes = reader.ReadVarint();
            TableSize = new TableSize(liveEntries, liveBytes);
        }

        _filter = ReadRangeOfSummary(ref reader);
        ReadPageIndex(ref reader);
        if (Filter.Length < BloomFilter.WordBytes || EntryCount <= 0 || EntryCount > length)
        {
            throw new DamagedFileException(File);
        }
    }

    public DataFile File { get; }

    public long Offset { get; }

    public long Length { get; }

    /// <summary>An estimate of the memory that it takes, for the cache that keeps runs open.</summary>
    public long MemoryBytes => OverheadBytes + _summary.Length + (_pages.Count * BytesPerPage);

    /// <summary>The number of entries, including tombstones.</summary>
    internal long EntryCount { get; }

    /// <summary>What the entries take, without the summary and the footer.</summary>
    internal long PageBytes => Length - RunFormat.FooterBytes - _summary.Length;

    /// <summary>The size of the table whose newest run this is. Null in a run of version 1.</summary>
    internal TableSize? TableSize { get; }

    private ReadOnlySpan<byte> Filter => _summary.AsSpan(_filter);

    /// <summary>Reads and checks a run's summary. Each page is checked when it is read.</summary>
    /// <exception cref="DamagedFileException">These bytes are not a run.</exception>
    public static SortedRun Open(DataFile file, long offset, long length)
    {
        if (length < RunFormat.FooterBytes || offset < 0 || length > file.Length - offset)
        {
            throw new DamagedFileException(file);
        }

        var bytesBeforeFooter = length - RunFormat.FooterBytes;
        Span<byte> footer = stackalloc byte[RunFormat.FooterBytes];
        DamagedFileException.ReadOrThrow(file, offset + bytesBeforeFooter, footer);
        var reader = new ByteReader(footer);
        var summaryLength = reader.ReadInt32();
        var checksum = reader.ReadInt32();
        if (summaryLength < 0 || summaryLength > Math.Min(Array.MaxLength, bytesBeforeFooter))
        {
            throw new DamagedFileException(file);
        }

        var summary = new byte[summaryLength];
        DamagedFileException.ReadOrThrow(file, offset + bytesBeforeFooter - summaryLength, summary);
        if (RunFormat.Checksum(summary) != checksum)
        {
            throw new DamagedFileException(file);
        }

        return new SortedRun(file, offset, length, summary);
    }

    /// <summary>Reads every page.</summary>
    /// <exception cref="DamagedFileException">One of them is damaged.</exception>
    public void Check()
    {
        using var bytes = new ByteBuffer();
        foreach (var page in _pages)
        {
            bytes.Clear();
            ReadPage(page, bytes);
        }
    }

    /// <summary>Appends the run to a file that nothing else is writing. Pages are checked, so damage never gets a new name.</summary>
    public SortedRun CopyTo(DataFile file)
    {
        var start = file.Length;
        using var bytes = new ByteBuffer();
        foreach (var page in _pages)
        {
            ReadPage(page, bytes);
            if (bytes.Length >= CopyBytes)
            {
                file.Append(bytes.Span);
                bytes.Clear();
            }
        }

        bytes.Write(_summary);
        RunFormat.WriteFooter(bytes, _summary);
        file.Append(bytes.Span);
        return new SortedRun(file, start, Length, _summary);
    }

    /// <param name="hash">The <see cref="KeyHash"/> of a key, which the caller computes once for all runs.</param>
    internal bool MayHold(ulong hash) => BloomFilter.MayHold(Filter, hash);

    /// <param name="hash">As for <see cref="MayHold"/>.</param>
    /// <returns>A cursor at the key's entry, which the caller disposes, or null if the run has none.</returns>
    internal EntryCursor? Find(ReadOnlySpan<byte> key, ulong hash)
    {
        if (!MayHold(hash))
        {
            return null;
        }

        var cursor = From(key);
        if (cursor.MoveNext() && cursor.Key.SequenceEqual(key))
        {
            return cursor;
        }

        cursor.Dispose();
        return null;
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

    /// <summary>Appends a page to a buffer, and checks it.</summary>
    private void ReadPage(Page page, ByteBuffer output)
    {
        var bytes = output.Extend(page.Length);
        DamagedFileException.ReadOrThrow(File, page.Offset, bytes);
        if (RunFormat.Checksum(bytes) != page.Checksum)
        {
            throw new DamagedFileException(File);
        }
    }

    /// <summary>Reads the rest of the summary. The pages that it lists must fill the run exactly, up to the summary.</summary>
    private void ReadPageIndex(ref ByteReader reader)
    {
        var pageOffset = Offset;
        var pagesEnd = Offset + PageBytes;
        while (!reader.AtEnd)
        {
            var firstKey = ReadRangeOfSummary(ref reader);
            var pageLength = reader.ReadVarint();
            if (pageLength <= 0 || pageLength > Math.Min(int.MaxValue, pagesEnd - pageOffset))
            {
                throw new DamagedFileException(File);
            }

            var checksum = reader.ReadInt32();
            _pages.Add(new Page(firstKey, pageOffset, (int)pageLength, checksum));
            pageOffset += pageLength;
        }

        if (pageOffset != pagesEnd)
        {
            throw new DamagedFileException(File);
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
            run.ReadPage(page, _page);
        }
    }
}
