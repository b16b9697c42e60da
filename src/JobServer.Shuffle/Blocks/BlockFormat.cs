using System.Buffers.Binary;
using JobServer.Model;
using K4os.Compression.LZ4;

namespace JobServer.Shuffle.Blocks;

/// <param name="Checksum">The sum of the elements' hashes, so their order and their split into blocks do not matter.</param>
public readonly record struct BlockHeader(long Step, int Bucket, int Elements, ulong Checksum);

/// <summary>A block is a fixed header and then whole elements end to end, perhaps compressed with LZ4.</summary>
public static class BlockFormat
{
    public const int HeaderSize = 29;

    private const byte Plain = 1;
    private const byte Compressed = 2;
    private const int BestLz4Ratio = 256;

    /// <summary>Fills in the header of a block whose elements follow it.</summary>
    public static void Seal(Span<byte> block, BlockHeader header)
    {
        block[0] = Plain;
        BinaryPrimitives.WriteInt64LittleEndian(block[1..], header.Step);
        BinaryPrimitives.WriteInt32LittleEndian(block[9..], header.Bucket);
        BinaryPrimitives.WriteInt32LittleEndian(block[13..], header.Elements);
        BinaryPrimitives.WriteUInt64LittleEndian(block[17..], header.Checksum);
        BinaryPrimitives.WriteInt32LittleEndian(block[25..], block.Length - HeaderSize);
    }

    /// <summary>Compresses a sealed block into <paramref name="packed"/>, unless that saves less than a fifth.</summary>
    public static bool TryCompress(ReadOnlySpan<byte> block, ByteBuffer packed)
    {
        packed.Clear();
        packed.Write(block[..HeaderSize]);
        packed.Span[0] = Compressed;
        var length = LZ4Codec.Encode(block[HeaderSize..], packed.Extend((block.Length - HeaderSize) / 5 * 4));
        packed.Truncate(HeaderSize + Math.Max(0, length));
        return length > 0;
    }

    /// <returns>The elements, which lie in <paramref name="block"/> or in <paramref name="scratch"/>.</returns>
    /// <exception cref="InvalidDataException">It is not a block.</exception>
    public static ReadOnlySpan<byte> Open(ReadOnlySpan<byte> block, ByteBuffer scratch, out BlockHeader header)
    {
        if (block.Length < HeaderSize || block[0] is not (Plain or Compressed))
        {
            throw Damaged();
        }

        header = new BlockHeader(
            BinaryPrimitives.ReadInt64LittleEndian(block[1..]),
            BinaryPrimitives.ReadInt32LittleEndian(block[9..]),
            BinaryPrimitives.ReadInt32LittleEndian(block[13..]),
            BinaryPrimitives.ReadUInt64LittleEndian(block[17..]));
        var length = BinaryPrimitives.ReadInt32LittleEndian(block[25..]);
        var body = block[HeaderSize..];
        if (block[0] == Plain)
        {
            return length == body.Length ? body : throw Damaged();
        }

        if (length <= 0 || length > (long)body.Length * BestLz4Ratio)
        {
            throw Damaged();
        }

        scratch.Clear();
        return LZ4Codec.Decode(body, scratch.Extend(length)) == length ? scratch.Span : throw Damaged();
    }

    private static InvalidDataException Damaged() => new("A block of elements is damaged.");
}
