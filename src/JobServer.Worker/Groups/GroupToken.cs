using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Protocol;

namespace JobServer.Worker.Groups;

/// <summary>
/// Encodes a large group as an iterable that is only a token, with which the harness then reads the values through the state
/// API. See STATE_BACKED_ITERABLE in
/// https://github.com/apache/beam/blob/master/model/pipeline/src/main/proto/org/apache/beam/model/pipeline/v1/beam_runner_api.proto.
/// </summary>
internal static class GroupToken
{
    /// <summary>In place of an iterable's count: its values come in chunks, each after its own count.</summary>
    private const int UnknownCount = -1;

    /// <summary>In place of a chunk's count: the remaining values are behind a token.</summary>
    private const long TokenFollows = -1;

    /// <summary>Whether the coder's elements are groups that may be tokens.</summary>
    public static bool IsAllowedBy(ElementCoder coder) =>
        coder.Key is not null && coder.Value.Parts[1].Kind == CoderShape.Types.Kind.StateBackedIterable;

    public static void Write(ByteBuffer output, ReadOnlySpan<byte> token)
    {
        output.WriteInt32(UnknownCount);
        output.WriteVarint(TokenFollows);
        output.WriteLengthPrefixed(token);
    }

    /// <returns>The token, or nothing if the iterable holds its own values.</returns>
    public static ReadOnlySpan<byte> Read(ReadOnlySpan<byte> iterable)
    {
        var reader = new ByteReader(iterable);
        if (reader.ReadInt32() != UnknownCount || reader.ReadVarint() != TokenFollows)
        {
            return [];
        }

        return reader.ReadLengthPrefixed();
    }
}
