using System.Buffers.Binary;
using JobServer.Model;
using K4os.Compression.LZ4;

namespace JobServer.Shuffle.Blocks;

/// <summary>Where a block belongs, and what a reader needs to check it with a <see cref="ReadTally"/>.</summary>
/// <param name="Step">The step whose task wrote the block.</param>
/// <param name="Checksum">The sum of the elements' hashes. A sum depends neither on their order nor on how blocks divide them.</param>
public readonly record struct BlockHeader(long Step, int Bucket, int Elements, ulong Checksum);

/// <summary>
/// The format of a block, which is the unit that engines shuffle. Files of pushed-back elements hold blocks too, so checkpoints depend
/// on it. A block is a little-endian header, and then a body of whole encoded elements, which may be compressed with LZ4.
/// <code>
/// encoding (1) | step (8) | bucket (4) | elements (4) | checksum (8) | length of the body, uncompressed (4) | body
/// </code>
/// </summary>
public static class BlockFormat
{
    public const int HeaderSize = BodyLengthOffset + sizeof(int);

    private const int EncodingOffset = 0;
    private const int StepOffset = EncodingOffset + sizeof(byte);
    private const int BucketOffset = StepOffset + sizeof(long);
    private const int ElementsOffset = BucketOffset + sizeof(int);
    private const int ChecksumOffset = ElementsOffset + sizeof(int);
    private const int BodyLengthOffset = ChecksumOffset + sizeof(ulong);

    private const byte Plain = 1;
    private const byte Compressed = 2;

    /// <summary>LZ4 cannot compress better than this. A header that claims more is refused before anything is allocated for it.</summary>
    private const int MaxLz4Ratio = 256;

    /// <summary>Fills in the header of an uncompressed block.</summary>
    /// <param name="block"><see cref="HeaderSize"/> bytes of room, and then the elements.</param>
    public static void Seal(Span<byte> block, BlockHeader header)
    {
        block[EncodingOffset] = Plain;
        BinaryPrimitives.WriteInt64LittleEndian(block[StepOffset..], header.Step);
        BinaryPrimitives.WriteInt32LittleEndian(block[BucketOffset..], header.Bucket);
        BinaryPrimitives.WriteInt32LittleEndian(block[ElementsOffset..], header.Elements);
        BinaryPrimitives.WriteUInt64LittleEndian(block[ChecksumOffset..], header.Checksum);
        BinaryPrimitives.WriteInt32LittleEndian(block[BodyLengthOffset..], block.Length - HeaderSize);
    }

    /// <summary>Compresses a sealed block into <paramref name="compressed"/>, unless that saves less than a fifth.</summary>
    public static bool TryCompress(ReadOnlySpan<byte> block, ByteBuffer compressed)
    {
        compressed.Clear();
        compressed.Write(block[..HeaderSize]);
        compressed.Span[EncodingOffset] = Compressed;

        // LZ4 gives up, and returns a negative length, when its output does not fit.
        var body = block[HeaderSize..];
        var maxLength = body.Length / 5 * 4;
        var length = LZ4Codec.Encode(body, compressed.Extend(maxLength));
        compressed.Truncate(HeaderSize + Math.Max(0, length));
        return length > 0;
    }

    /// <returns>The elements, which lie in <paramref name="block"/>, or in <paramref name="scratch"/> if it was compressed.</returns>
    /// <exception cref="InvalidDataException">It is not a block.</exception>
    public static ReadOnlySpan<byte> Open(ReadOnlySpan<byte> block, ByteBuffer scratch, out BlockHeader header)
    {
        if (block.Length < HeaderSize || block[EncodingOffset] is not (Plain or Compressed))
        {
            throw Damaged();
        }

        header = new BlockHeader(
            BinaryPrimitives.ReadInt64LittleEndian(block[StepOffset..]),
            BinaryPrimitives.ReadInt32LittleEndian(block[BucketOffset..]),
            BinaryPrimitives.ReadInt32LittleEndian(block[ElementsOffset..]),
            BinaryPrimitives.ReadUInt64LittleEndian(block[ChecksumOffset..]));
        var length = BinaryPrimitives.ReadInt32LittleEndian(block[BodyLengthOffset..]);
        var body = block[HeaderSize..];
        if (block[EncodingOffset] == Compressed)
        {
            return Decompress(body, length, scratch);
        }

        if (length != body.Length)
        {
            throw Damaged();
        }

        return body;
    }

    private static ReadOnlySpan<byte> Decompress(ReadOnlySpan<byte> body, int length, ByteBuffer output)
    {
        if (length <= 0 || length > (long)body.Length * MaxLz4Ratio)
        {
            throw Damaged();
        }

        output.Clear();
        var decodedLength = LZ4Codec.Decode(body, output.Extend(length));
        if (decodedLength != length)
        {
            throw Damaged();
        }

        return output.Span;
    }

    private static InvalidDataException Damaged() => new("A block of elements is damaged.");
}
