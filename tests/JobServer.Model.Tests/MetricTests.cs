using Google.Protobuf;
using JobServer.Model.Metrics;
using JobServer.Protocol.Monitoring;
using JobServer.Protocol.Pipelines;

namespace JobServer.Model.Tests;

public sealed class MetricTests
{
    [Theory]
    [InlineData("sum_int64", "7F", "02", "8101")]
    [InlineData("sum_double", "3FF0000000000000", "4000000000000000", "4008000000000000")]
    [InlineData("distribution_int64", "020A0307", "01010101", "030B0107")]
    [InlineData("distribution_int64", "00000000", "01050505", "01050505")]
    [InlineData("distribution_double", "013FF00000000000003FF00000000000003FF0000000000000", "01400000000000000040000000000000004000000000000000", "0240080000000000003FF00000000000004000000000000000")]
    [InlineData("latest_int64", "0901", "0502", "0901")]
    [InlineData("latest_int64", "0501", "0902", "0902")]
    [InlineData("top_n_int64", "000000020903", "000000020501", "000000020905")]
    [InlineData("bottom_n_int64", "000000020309", "000000020105", "000000020103")]
    [InlineData("set_string", "0000000201610162", "FFFFFFFF020162016300", "00000003016101620163")]
    [InlineData("histogram_int64", "08011A020100", "08021A020101", "08031A020201")]
    [InlineData("something_new", "01", "02", "02")]
    [InlineData("distribution_int64", "0102", "03", "03")]
    public void Values_of_one_metric_combine_as_their_type_says(string type, string first, string second, string total) =>
        Assert.Equal(total, Convert.ToHexString(Sum(type, Convert.FromHexString(first), Convert.FromHexString(second)).Span));

    [Fact]
    public void A_bounded_trie_cuts_its_bushiest_branch()
    {
        string[][] paths = [["a", "1"], ["b", "1"], ["a", "2"]];

        var trie = BoundedTrie.Parser.ParseFrom(Sum("bounded_trie", [.. paths.Select(path => new BoundedTrie { Bound = 2, Singleton = { path } }.ToByteArray())]));

        Assert.Equal(new BoundedTrieNode { Truncated = true }, trie.Root.Children["a"]);
        Assert.Equal(["1"], trie.Root.Children["b"].Children.Keys);
    }

    [Fact]
    public void Metrics_with_other_labels_stay_apart()
    {
        var set = new MetricSet();
        set.Add([MetricSet.RunnerCounter("n", "A", 1), MetricSet.RunnerCounter("n", "B", 2), MetricSet.RunnerCounter("n", "A", 4)]);
        Assert.Equal([5.0, 2.0], set.ToInfos().Select(info => Assert.Single(MetricValues.Numbers(info)).Value));
    }

    private static ByteString Sum(string type, params byte[][] payloads)
    {
        var set = new MetricSet();
        set.Add(payloads.Select(payload => new MonitoringInfo { Type = $"beam:metrics:{type}:v1", Payload = ByteString.CopyFrom(payload) }));
        return Assert.Single(set.ToInfos()).Payload;
    }
}
