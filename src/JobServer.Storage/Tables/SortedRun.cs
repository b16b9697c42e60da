using JobServer.Model;
using JobServer.Shuffle;

namespace JobServer.Storage.Tables;

/// <summary>Immutable sorted entries in part of a file. Only its summary is in memory: a filter, and each page's first key. Thread-safe.</summary>
public sealed class SortedRun
{
    internal const byte Version = 1;

    private const int FooterBytes = 8;

    private readonly byte[] _summary;
    private readonly Range _filter;
    private readonly List<Page> _pages = [];

    internal SortedRun(DataFile file, long offset, long length, byte[] summary)
    {
        (File, Offset, Length, _summary) = (file, offset, length, summary);
        var reader = new ByteReader(summary);
        if (reader.ReadByte() != Version)
        {
            throw new InvalidDataException($"A state file has format {summary[0]}, and this release reads format {Version}.");
        }

        Entries = reader.ReadVarint();
        _filter = Take(ref reader);
        var end = offset + length - FooterBytes - summary.Length;
        while (!reader.AtEnd)
        {
            var (firstKey, bytes) = (Take(ref reader), reader.ReadVarint());
            if (bytes <= 0 || bytes > Math.Min(int.MaxValue, end - offset))
            {
                throw Damaged();
            }

            _pages.Add(new Page(firstKey, offset, (int)bytes, reader.ReadInt32()));
            offset += bytes;
        }

        if (offset != end || summary.AsSpan(_filter).Length < BloomFilter.WordBytes || Entries <= 0 || Entries > length)
        {
            throw Damaged();
        }

        Range Take(ref ByteReader reader)
        {
            var count = reader.ReadLengthPrefixed().Length;
            return (summary.Length - reader.Rest.Length - count)..(summary.Length - reader.Rest.Length);
        }
    }

    public DataFile File { get; }

    public long Offset { get; }

    public long Length { get; }

    public long MemoryBytes => 200 + _summary.Length + (_pages.Count * 32L);

    internal long Entries { get; }

    /// <exception cref="InvalidDataException">These bytes are not a run.</exception>
    public static SortedRun Open(DataFile file, long offset, long length)
    {
        if (length < FooterBytes || offset < 0 || length > file.Length - offset)
        {
            throw Damaged();
        }

        Span<byte> footer = stackalloc byte[FooterBytes];
        file.Read(offset + length - FooterBytes, footer);
        var reader = new ByteReader(footer);
        var bytes = reader.ReadInt32();
        var summary = (uint)bytes <= Math.Min(Array.MaxLength, length - FooterBytes) ? new byte[bytes] : throw Damaged();
        file.Read(offset + length - FooterBytes - bytes, summary);
        return reader.ReadInt32() == (int)KeyHash.Of(summary) ? new SortedRun(file, offset, length, summary) : throw Damaged();
    }

    /// <param name="value">Null if the run says that the key was deleted.</param>
    internal bool TryGet(ReadOnlySpan<byte> key, ulong hash, out byte[]? value)
    {
        value = null;
        if (!BloomFilter.MayHold(_summary.AsSpan(_filter), hash))
        {
            return false;
        }

        using var cursor = From(key);
        if (!cursor.MoveNext() || !cursor.Key.SequenceEqual(key))
        {
            return false;
        }

        value = cursor.Deleted ? null : cursor.Value.ToArray();
        return true;
    }

    /// <summary>The entries whose keys are not less than this one.</summary>
    internal EntryCursor From(ReadOnlySpan<byte> key)
    {
        var (low, high) = (0, _pages.Count - 1);
        while (low < high)
        {
            var middle = (low + high + 1) / 2;
            (low, high) = _summary.AsSpan(_pages[middle].FirstKey).SequenceCompareTo(key) <= 0 ? (middle, high) : (low, middle - 1);
        }

        var cursor = new Cursor(this, low);
        cursor.SkipBefore(key);
        return cursor;
    }

    private static InvalidDataException Damaged() => new("A state file is damaged.");

    private readonly record struct Page(Range FirstKey, long Offset, int Length, int Checksum);

    private sealed class Cursor(SortedRun run, int nextPage) : EntryCursor
    {
        private readonly ByteBuffer _page = new();
        private int _keyStart;
        private int _keyLength;
        private int _valueLength;
        private int _end;
        private bool _unseen;

        public override ReadOnlySpan<byte> Key => _page.Span.Slice(_keyStart, _keyLength);

        public override ReadOnlySpan<byte> Value => Deleted ? [] : _page.Span.Slice(_end - _valueLength, _valueLength);

        public override bool Deleted => _valueLength < 0;

        public void SkipBefore(ReadOnlySpan<byte> key)
        {
            while (!_unseen && MoveNext())
            {
                _unseen = Key.SequenceCompareTo(key) >= 0;
            }
        }

        public override bool MoveNext()
        {
            if (_unseen)
            {
                _unseen = false;
                return true;
            }

            if (_end == _page.Length && !LoadPage())
            {
                return false;
            }

            var reader = new ByteReader(_page.Span[_end..]);
            _keyLength = reader.ReadLengthPrefixed().Length;
            _keyStart = _page.Length - reader.Rest.Length - _keyLength;
            _valueLength = (int)reader.ReadVarint() - 1;
            reader.Read(_valueLength == -1 ? 0 : _valueLength);
            _end = _page.Length - reader.Rest.Length;
            return true;
        }

        public override void Dispose()
        {
            _page.Dispose();
            base.Dispose();
        }

        private bool LoadPage()
        {
            if (nextPage >= run._pages.Count)
            {
                return false;
            }

            var page = run._pages[nextPage++];
            _page.Clear();
            _end = 0;
            run.File.Read(page.Offset, _page.Extend(page.Length));
            return (int)KeyHash.Of(_page.Span) == page.Checksum ? true : throw Damaged();
        }
    }
}
