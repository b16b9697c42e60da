using System.Buffers.Binary;
using JobServer.Model;
using JobServer.Shuffle;

namespace JobServer.Worker.Sources;

/// <summary>
/// Holds the output of a source's bundles until a task takes it: a little in memory, and the rest in a local file.
/// One thread uses it at a time.
/// </summary>
/// <remarks>Each chunk of elements is stored after the index of its sink and its length, which have four bytes each.</remarks>
internal sealed class OutputSpool(ScratchSpace scratch) : IDisposable
{
    private const int MaxBytesInMemory = 256 << 10;
    private const int HeaderSize = 2 * sizeof(int);

    /// <summary>The chunks that come after those in the file.</summary>
    private readonly ByteBuffer _memory = new();

    /// <summary>Each extent holds whole chunks.</summary>
    private readonly List<Extent> _spilled = [];
    private DataFile? _file;

    /// <summary>Takes whole elements of the descriptor's sink at this index.</summary>
    public delegate void ChunkConsumer(int sink, ReadOnlySpan<byte> elements);

    public bool IsEmpty => _memory.Length == 0 && _spilled.Count == 0;

    public void Add(int sink, ReadOnlySpan<byte> elements)
    {
        _memory.WriteInt32(sink);
        _memory.WriteInt32(elements.Length);
        if (_memory.Length + (long)elements.Length <= MaxBytesInMemory)
        {
            _memory.Write(elements);
            return;
        }

        // The elements go straight to the file, because a harness may send many megabytes at once.
        _file ??= DataFile.Create(scratch);
        var start = _file.Append(_memory.Span);
        _file.Append(elements);
        _spilled.Add(start with { Length = start.Length + elements.Length });
        _memory.Clear();
    }

    /// <summary>Passes on every chunk, in the order in which they were added.</summary>
    public void CopyTo(ChunkConsumer consume)
    {
        using var chunks = new ByteBuffer();
        foreach (var extent in _spilled)
        {
            chunks.Clear();
            extent.CopyTo(chunks);
            ReadChunks(chunks.Span, consume);
        }

        ReadChunks(_memory.Span, consume);
    }

    public void Dispose()
    {
        _memory.Dispose();
        _spilled.Clear();
        _file?.Dispose();
        _file = null;
    }

    private static void ReadChunks(ReadOnlySpan<byte> chunks, ChunkConsumer consume)
    {
        while (!chunks.IsEmpty)
        {
            var sink = BinaryPrimitives.ReadInt32BigEndian(chunks);
            var length = BinaryPrimitives.ReadInt32BigEndian(chunks[sizeof(int)..]);
            consume(sink, chunks.Slice(HeaderSize, length));
            chunks = chunks[(HeaderSize + length)..];
        }
    }
}
