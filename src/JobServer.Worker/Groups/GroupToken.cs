using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Protocol;

namespace JobServer.Worker.Groups;

/// <summary>
/// An iterable that is only a token, in the encoding of <c>beam:coder:state_backed_iterable:v1</c>. See StandardCoders in
/// https://github.com/apache/beam/blob/master/model/pipeline/src/main/proto/org/apache/beam/model/pipeline/v1/beam_runner_api.proto.
/// </summary>
internal static class GroupToken
{
    private const int UnknownCount = -1;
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
