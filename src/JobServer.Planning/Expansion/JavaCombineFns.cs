using JobServer.Model;
using JobServer.Protocol.Pipelines;
using Snappier;

namespace JobServer.Planning.Expansion;

/// <summary>
/// Recognizes Java's CombineFnWithContext. Without side inputs it gets the same payload as a CombineFn, but the harness can run it only
/// whole, because each of the separate steps casts it to a CombineFn. Any thread may call this.
/// https://github.com/apache/beam/blob/master/sdks/java/harness/src/main/java/org/apache/beam/fn/harness/CombineRunners.java
/// </summary>
/// <remarks>
/// The payload is a serialized object, which names its superclasses, in snappy-java's stream format. That is a header, and then blocks
/// that each follow their length.
/// https://github.com/apache/beam/blob/master/sdks/java/core/src/main/java/org/apache/beam/sdk/util/SerializableUtils.java
/// </remarks>
internal static class JavaCombineFns
{
    private const string Urn = "beam:combinefn:javasdk:v1";
    private const int HeaderBytes = 16;

    /// <summary>The stream's blocks hold 32 kB each. The bound keeps a damaged length from asking for much memory.</summary>
    private const int MaxBlockBytes = 1 << 20;

    private static readonly byte[] Magic = [0x82, .. "SNAPPY"u8];

    private static ReadOnlySpan<byte> ClassName => "CombineWithContext$CombineFnWithContext"u8;

    public static bool MayNeedContext(FunctionSpec combineFn)
    {
        if (combineFn.Urn != Urn)
        {
            return false;
        }

        var payload = combineFn.Payload.Span;
        if (!payload.StartsWith(Magic))
        {
            return payload.IndexOf(ClassName) >= 0;
        }

        try
        {
            return BlocksNameClass(payload);
        }
        catch (InvalidDataException)
        {
            // A combine that is left as it was submitted always runs.
            return true;
        }
    }

    private static bool BlocksNameClass(ReadOnlySpan<byte> stream)
    {
        var reader = new ByteReader(stream);
        reader.Read(HeaderBytes);
        byte[] text = [];
        while (!reader.AtEnd)
        {
            var block = reader.Read(reader.ReadInt32());
            if (Snappy.GetUncompressedLength(block) is < 0 or > MaxBlockBytes)
            {
                throw new InvalidDataException("The block is too long.");
            }

            // The name may start at the end of the block before.
            text = [.. text.TakeLast(ClassName.Length), .. Snappy.DecompressToArray(block)];
            if (text.AsSpan().IndexOf(ClassName) >= 0)
            {
                return true;
            }
        }

        return false;
    }
}
