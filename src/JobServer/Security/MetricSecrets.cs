using System.Text;
using Google.Protobuf;
using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Protocol;
using JobServer.Protocol.Jobs;
using JobServer.Protocol.Monitoring;

namespace JobServer.Security;

/// <summary>Masks secrets in the metrics that hold text. Connectors report lineage in those, with the addresses they were given.</summary>
internal static class MetricSecrets
{
    // The payloads are specified in
    // https://github.com/apache/beam/blob/master/model/pipeline/src/main/proto/org/apache/beam/model/pipeline/v1/metrics.proto.
    private const string StringSetType = "beam:metrics:set_string:v1";
    private const string BoundedTrieType = "beam:metrics:bounded_trie:v1";

    private static readonly WireCoder Strings = new(new CoderShape());

    public static MetricResults Hide(this JobSecrets secrets, MetricResults results) => new()
    {
        Attempted = { results.Attempted.Select(info => Hide(secrets, info)) },
        Committed = { results.Committed.Select(info => Hide(secrets, info)) },
    };

    private static MonitoringInfo Hide(JobSecrets secrets, MonitoringInfo info)
    {
        if (secrets.IsEmpty || info.Type is not (StringSetType or BoundedTrieType))
        {
            return info;
        }

        try
        {
            var payload = info.Type == StringSetType ? HideInSet(secrets, info.Payload) : HideInTrie(secrets, info.Payload);
            return new MonitoringInfo(info) { Payload = payload };
        }
        catch (Exception e) when (e is InvalidDataException or InvalidProtocolBufferException)
        {
            // A payload that cannot be read cannot be masked, so none of it is shown.
            return new MonitoringInfo(info) { Payload = ByteString.Empty };
        }
    }

    private static ByteString HideInSet(JobSecrets secrets, ByteString payload)
    {
        var reader = new ByteReader(payload.Span);
        var members = Strings.ReadIterable(ref reader).Select(DecodeString);
        var masked = members.Select(secrets.Hide).Distinct().ToList();

        using var buffer = new ByteBuffer();
        buffer.WriteInt32(masked.Count);
        foreach (var member in masked)
        {
            var bytes = Encoding.UTF8.GetBytes(member);
            buffer.WriteVarint(bytes.Length);
            buffer.Write(bytes);
        }

        return ByteString.CopyFrom(buffer.Span);
    }

    private static string DecodeString(byte[] encoded) => Encoding.UTF8.GetString(new ByteReader(encoded).ReadLengthPrefixed());

    private static ByteString HideInTrie(JobSecrets secrets, ByteString payload)
    {
        var trie = BoundedTrie.Parser.ParseFrom(payload);
        var masked = new BoundedTrie
        {
            Bound = trie.Bound,
            Root = trie.Root is null ? null : HideInNode(secrets, trie.Root),
            Singleton = { trie.Singleton.Select(secrets.Hide) },
        };
        return masked.ToByteString();
    }

    private static BoundedTrieNode HideInNode(JobSecrets secrets, BoundedTrieNode node)
    {
        var masked = new BoundedTrieNode { Truncated = node.Truncated };
        foreach (var (segment, child) in node.Children)
        {
            // Two segments may be the same once they are masked. The first is kept.
            var maskedSegment = secrets.Hide(segment);
            if (!masked.Children.ContainsKey(maskedSegment))
            {
                masked.Children.Add(maskedSegment, HideInNode(secrets, child));
            }
        }

        return masked;
    }
}
