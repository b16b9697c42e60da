using System.Buffers.Binary;
using JobServer.Model;
using JobServer.Protocol;
using JobServer.Shuffle;
using JobServer.Shuffle.Blocks;
using JobServer.Storage;
using JobServer.Worker.Files;

namespace JobServer.Worker.SideInputs;

/// <summary>Reads the elements that a <see cref="PushbackWriter"/> stored in an earlier round, and that this task was given.</summary>
internal sealed class PushbackReader(TaskSpec spec, TaskFiles files)
{
    /// <summary>Passes on the elements of one key group, a block at a time.</summary>
    public void Read(int keyGroup, Action<ReadOnlySpan<byte>> consume)
    {
        foreach (var pushedBack in spec.PushedBack)
        {
            if (pushedBack.KeyGroup == keyGroup)
            {
                ReadBlocks(pushedBack.Blocks, consume);
            }
        }
    }

    private static void ReadBlock(DataFile file, long offset, ByteBuffer block)
    {
        Span<byte> prefix = stackalloc byte[PushbackWriter.LengthPrefixBytes];
        file.Read(offset, prefix);
        var length = BinaryPrimitives.ReadInt32BigEndian(prefix);

        // A damaged length must not be allocated. The block is left empty, and opening it fails.
        block.Clear();
        if (length >= 0 && length <= file.Length)
        {
            file.Read(offset + prefix.Length, block.Extend(length));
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

    private void ReadBlocks(FileRange range, Action<ReadOnlySpan<byte>> consume)
    {
        using var block = new ByteBuffer();
        using var decompressed = new ByteBuffer();
        var file = files.Open(range.File);
        var offset = range.Offset;
        while (offset < range.Offset + range.Length)
        {
            consume(ReadElements(file, offset, block, decompressed));
            offset += PushbackWriter.LengthPrefixBytes + block.Length;
        }
    }
}
