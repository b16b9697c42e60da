using System.Text;
using Google.Protobuf;
using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Protocol;
using JobServer.Protocol.Jobs;
using JobServer.Protocol.Monitoring;
using JobServer.Protocol.Pipelines;

namespace JobServer.Security;

/// <summary>Masks secrets in the metrics that hold text. Connectors report lineage in those, with the addresses they were given.</summary>
internal static class MetricSecrets
{
    private static readonly WireCoder Strings = new(new CoderShape());

    public static MetricResults Hide(this Secrets secrets, MetricResults results) => new()
    {
        Attempted = { results.Attempted.Select(info => Hide(secrets, info)) },
        Committed = { results.Committed.Select(info => Hide(secrets, info)) },
    };

    private static MonitoringInfo Hide(Secrets secrets, MonitoringInfo info)
    {
        var isSet = info.Type == "beam:metrics:set_string:v1";
        if (secrets.IsEmpty || !(isSet || info.Type == "beam:metrics:bounded_trie:v1"))
        {
            return info;
        }

        try
        {
            return new(info) { Payload = isSet ? HideInSet(secrets, info.Payload) : HideInTrie(secrets, BoundedTrie.Parser.ParseFrom(info.Payload)) };
        }
        catch (Exception error) when (error is InvalidDataException or InvalidProtocolBufferException)
        {
            return new(info) { Payload = ByteString.Empty };
        }
    }

    private static ByteString HideInSet(Secrets secrets, ByteString payload)
    {
        var reader = new ByteReader(payload.Span);
        var texts = Strings.ReadMany(ref reader).Select(encoded => secrets.Hide(Encoding.UTF8.GetString(new ByteReader(encoded).ReadLengthPrefixed()))).Distinct().ToList();
        using var buffer = new ByteBuffer();
        buffer.WriteInt32(texts.Count);
        foreach (var bytes in texts.Select(Encoding.UTF8.GetBytes))
        {
            buffer.WriteVarint(bytes.Length);
            buffer.Write(bytes);
        }

        return ByteString.CopyFrom(buffer.Span);
    }

    private static ByteString HideInTrie(Secrets secrets, BoundedTrie trie)
    {
        BoundedTrieNode Masked(BoundedTrieNode node) => new()
        {
            Truncated = node.Truncated,
            Children = { node.Children.GroupBy(child => secrets.Hide(child.Key)).ToDictionary(same => same.Key, same => Masked(same.First().Value)) },
        };
        return new BoundedTrie { Bound = trie.Bound, Root = trie.Root is null ? null : Masked(trie.Root), Singleton = { trie.Singleton.Select(secrets.Hide) } }.ToByteString();
    }
}
