using Google.Protobuf;
using JobServer.Protocol.Pipelines;

namespace JobServer.Planning.Writing;

/// <summary>Works around the way in which Python's harness loads a pickled WindowFn to merge windows.</summary>
/// <remarks>
/// Python pickles the WindowFn, encodes it in base64, and wraps that in a protobuf BytesValue: a tag, a varint length, and the text.
/// https://github.com/apache/beam/blob/master/sdks/python/apache_beam/utils/urns.py
/// <para>
/// Its create_merge_windows then decodes the whole wrapper as base64. The decoder skips bytes that are not base64 digits, so this works
/// unless the last byte of the length happens to be a digit.
/// https://github.com/apache/beam/blob/master/sdks/python/apache_beam/runners/worker/bundle_processor.py
/// </para>
/// <para>
/// A varint can be padded without changing its value. The length 116 is the byte 74 in hexadecimal, which is the digit "t", but it can
/// also be written F4 00, and neither of those is a digit. The padded payload is both a valid BytesValue and the right base64.
/// </para>
/// </remarks>
internal static class PythonWindowFns
{
    /// <summary>The protobuf tag of field 1 with the length-delimited wire type.</summary>
    private const byte BytesValueTag = 0x0A;
    private const int TagLength = 1;
    private const byte VarintContinuationBit = 0x80;

    /// <returns>A pickled WindowFn with its length padded, or any other WindowFn as it is.</returns>
    public static FunctionSpec ForMergeWindows(FunctionSpec windowFn)
    {
        var payload = windowFn.Payload.Span;
        if (windowFn.Urn != Urns.PickledWindows || !payload.StartsWith(BytesValueTag))
        {
            return windowFn;
        }

        var continuedBytes = payload[TagLength..].IndexOfAnyExceptInRange(VarintContinuationBit, byte.MaxValue);
        if (continuedBytes < 0)
        {
            return windowFn;
        }

        var textOffset = TagLength + continuedBytes + 1;
        byte[] padded = [.. payload[..textOffset], 0, .. payload[textOffset..]];
        padded[textOffset - 1] |= VarintContinuationBit;
        return new FunctionSpec { Urn = windowFn.Urn, Payload = ByteString.CopyFrom(padded) };
    }
}
