using System.Buffers.Binary;
using JobServer.Model;
using JobServer.Storage.Tables;
using JobServer.Worker.State;

namespace JobServer.Worker.Groups;

/// <summary>
/// A bag of an <see cref="OpenWindow"/>'s values or accumulators, in its key group's table. Only the task's thread calls it.
/// </summary>
/// <remarks>
/// Its address is <c>V, length-prefixed key, id</c>. That has an id in place of the window, so a merged window can take the bag over.
/// </remarks>
/// <param name="encodedKey">The key, with its length prefix.</param>
internal sealed class WindowBag(Table table, ReadOnlyMemory<byte> encodedKey)
{
    /// <summary>About how many bytes are read at a time.</summary>
    private const int ReadBytes = 256 << 10;

    [ThreadStatic]
    private static Random? _seededIds;

    private Contents _contents = new(Id: (_seededIds ?? Random.Shared).NextInt64(), Bytes: 0, Count: 0);

    public long Bytes => _contents.Bytes;

    public long Count => _contents.Count;

    /// <summary>
    /// Makes the ids of this thread's bags repeatable, for the simulation. They decide which lookups a Bloom filter lets through, and
    /// so the sizes of files.
    /// </summary>
    public static void SeedIdsOnThisThread(int seed) => _seededIds = new Random(seed);

    /// <summary>Takes the id, size and count from a window's entry.</summary>
    public void Load(ref ByteReader entry)
    {
        _contents.Id = entry.ReadTimestamp();
        _contents.Bytes = entry.ReadVarint();
        _contents.Count = entry.ReadVarint();
    }

    public void Save(ByteBuffer entry)
    {
        entry.WriteTimestamp(_contents.Id);
        entry.WriteVarint(Bytes);
        entry.WriteVarint(Count);
    }

    public void Append(ReadOnlySpan<byte> values, long count)
    {
        Bags.Append(table, Address(), values);
        _contents.Bytes += values.Length;
        _contents.Count += count;
    }

    /// <summary>Passes on the values, some whole ones at a time.</summary>
    public void Read(Action<ReadOnlySpan<byte>> consume)
    {
        if (Count == 0)
        {
            return;
        }

        using var values = new ByteBuffer();
        int? nextChunk = 0;
        while (nextChunk is not null)
        {
            values.Clear();
            nextChunk = Bags.Read(table, Address(), nextChunk.Value, values, ReadBytes);
            consume(values.Span);
        }
    }

    /// <summary>Reads and removes the values. Meanwhile <paramref name="consume"/> may append others to this bag.</summary>
    public void Drain(Action<ReadOnlySpan<byte>> consume)
    {
        var drained = new WindowBag(table, encodedKey) { _contents = _contents };

        // A bag alternates between two ids. A new one each time would leave a new tombstone each time.
        _contents = new Contents(_contents.Id ^ 1, Bytes: 0, Count: 0);
        drained.Read(consume);
        drained.Clear();
    }

    public void Clear()
    {
        if (Count > 0)
        {
            Bags.Clear(table, Address());
            _contents.Bytes = 0;
            _contents.Count = 0;
        }
    }

    /// <summary>Takes the values of another bag of the same key, and leaves that one empty.</summary>
    public void Absorb(WindowBag other)
    {
        // Only the smaller bag is copied. Otherwise a long session would be copied whole each time that it grew.
        if (other.Bytes > Bytes)
        {
            var larger = other._contents;
            other._contents = _contents;
            _contents = larger;
        }

        other.Read(values => Append(values, count: 0));
        _contents.Count += other.Count;
        other.Clear();
    }

    private byte[] Address()
    {
        var idOffset = KeyPrefix.Length + encodedKey.Length;
        var address = new byte[idOffset + sizeof(long)];
        address[0] = KeyPrefix.PaneValues;
        encodedKey.Span.CopyTo(address.AsSpan(KeyPrefix.Length));
        BinaryPrimitives.WriteInt64BigEndian(address.AsSpan(idOffset), _contents.Id);
        return address;
    }

    private record struct Contents(long Id, long Bytes, long Count);
}
