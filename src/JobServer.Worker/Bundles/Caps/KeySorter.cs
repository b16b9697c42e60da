using System.Buffers.Binary;
using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Shuffle;
using JobServer.Storage.Tables;

namespace JobServer.Worker.Bundles.Caps;

/// <summary>Takes some or all of the elements of one key.</summary>
internal delegate void KeyPartConsumer(ReadOnlySpan<byte> elements, bool isFirst, bool isLast);

/// <summary>
/// Brings each key's elements together after a keyed Reshuffle, so that a capped bundle can end between any two keys. They arrive by key
/// group, and a key group may hold far more than the cap. What does not fit in memory is spilled. Only the task's thread calls it.
/// </summary>
/// <remarks>It sorts in a table, under the length-prefixed key and a serial number, so a key's elements keep their order.</remarks>
internal sealed class KeySorter(ElementCoder coder, long memory, ScratchSpace scratch) : IDisposable
{
    /// <summary>A key with more than this is passed on in parts.</summary>
    private const int PartBytes = 1 << 20;

    private readonly ByteBuffer _sortKey = new();
    private readonly ByteBuffer _part = new();
    private TableSet? _tables;
    private Table? _table;
    private long _serial;

    public void Add(ReadOnlySpan<byte> elements)
    {
        _tables ??= new TableSet(memory, scratch);
        _table ??= _tables.Open([]);
        foreach (var element in coder.In(elements))
        {
            _sortKey.Clear();
            _sortKey.WriteLengthPrefixed(element.Key);
            BinaryPrimitives.WriteInt64BigEndian(_sortKey.Extend(sizeof(long)), _serial);
            _serial++;
            _table.Put(_sortKey.Span, element.Bytes);
        }
    }

    /// <summary>Passes on all that has been added, key by key, and forgets it.</summary>
    public void Drain(KeyPartConsumer consume)
    {
        var isFirstPart = true;
        _table?.Scan([], prefixLength: 0, (sortKey, element) =>
        {
            var key = sortKey[..^sizeof(long)];
            var startsKey = _part.Length == 0 || !key.SequenceEqual(_sortKey.Span);
            if (_part.Length > 0 && (startsKey || _part.Length >= PartBytes))
            {
                consume(_part.Span, isFirstPart, isLast: startsKey);
                _part.Clear();
                isFirstPart = startsKey;
            }

            _sortKey.Clear();
            _sortKey.Write(key);
            _part.Write(element);
            return true;
        });

        if (_part.Length > 0)
        {
            consume(_part.Span, isFirstPart, isLast: true);
            _part.Clear();
        }

        _tables?.Dispose();
        _tables = null;
        _table = null;
    }

    public void Dispose()
    {
        _tables?.Dispose();
        _sortKey.Dispose();
        _part.Dispose();
    }
}
