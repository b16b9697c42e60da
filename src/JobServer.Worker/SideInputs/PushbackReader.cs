using System.Buffers.Binary;
using JobServer.Model;
using JobServer.Protocol;
using JobServer.Shuffle;
using JobServer.Shuffle.Blocks;
using JobServer.Storage;
using JobServer.Worker.Files;

namespace JobServer.Worker.SideInputs;

/// <summary>
/// Reads what a <see cref="PushbackFile"/> stored in an earlier round, and this task was given. Only the task's thread calls it.
/// </summary>
internal sealed class PushbackReader(TaskSpec spec, TaskFiles files)
{
    private readonly ILookup<int, PushedBack> _partsByKeyGroup = spec.PushedBack.ToLookup(part => part.KeyGroup);

    /// <summary>The parts of one key group, oldest first.</summary>
    public IEnumerable<PushedBack> PartsOf(int keyGroup) => _partsByKeyGroup[keyGroup];

    /// <param name="part">It must have an index.</param>
    public PushbackIndex ReadIndex(PushedBack part)
    {
        using var entries = new ByteBuffer();
        var file = files.Open(part.Index.File);
        DamagedFileException.ReadOrThrow(file, part.Index.Offset, entries.Extend(checked((int)part.Index.Length)));

        var sections = new List<PushbackSection>();
        var reader = new ByteReader(entries.Span);
        while (!reader.AtEnd)
        {
            if (PushbackSection.Read(reader.Read(PushbackSection.EntryBytes)) is not { } section)
            {
                throw new DamagedFileException(file);
            }

            sections.Add(section);
        }

        return new PushbackIndex(part, sections);
    }

    /// <summary>Passes on the elements, a block at a time.</summary>
    public void ReadBlocks(FileRange range, Action<ReadOnlySpan<byte>> consume)
    {
        using var block = new ByteBuffer();
        using var decompressed = new ByteBuffer();
        var file = files.Open(range.File);
        var offset = range.Offset;
        while (offset < range.Offset + range.Length)
        {
            consume(ReadElements(file, offset, block, decompressed));
            offset += PushbackFile.LengthPrefixBytes + block.Length;
        }
    }

    private static ReadOnlySpan<byte> ReadElements(DataFile file, long offset, ByteBuffer block, ByteBuffer decompressed)
    {
        try
        {
            ReadBlock(file, offset, block);
            var elements = BlockFormat.Open(block.Span, decompressed, out var header);
            if (KeyHash.Of(elements) != header.Checksum)
            {
                throw new DamagedFileException(file);
            }

            return elements;
        }
        catch (InvalidDataException e)
        {
            throw new DamagedFileException(file, e);
        }
    }

    private static void ReadBlock(DataFile file, long offset, ByteBuffer block)
    {
        Span<byte> prefix = stackalloc byte[PushbackFile.LengthPrefixBytes];
        file.Read(offset, prefix);
        var length = BinaryPrimitives.ReadInt32BigEndian(prefix);

        // A damaged length must not be allocated. The block is left empty, and opening it fails.
        block.Clear();
        if (length >= 0 && length <= file.Length)
        {
            file.Read(offset + prefix.Length, block.Extend(length));
        }
    }
}
