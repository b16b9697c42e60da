using Google.Protobuf;
using JobServer.Model.Metrics;
using JobServer.Protocol.Monitoring;

namespace JobServer.Model.Tests;

public sealed class MetricTests
{
    private const string DoubleOne = "3FF0000000000000";
    private const string DoubleTwo = "4000000000000000";
    private const string DoubleThree = "4008000000000000";

    /// <summary>Payloads are in hexadecimal. The last two cases are an unknown type and a malformed payload.</summary>
    [Theory]
    [InlineData("sum_int64", "7F", "02", "8101")]
    [InlineData("sum_double", DoubleOne, DoubleTwo, DoubleThree)]
    [InlineData("distribution_int64", "020A0307", "01010101", "030B0107")]
    [InlineData("distribution_int64", "00000000", "01050505", "01050505")]
    [InlineData(
        "distribution_double",
        "01" + DoubleOne + DoubleOne + DoubleOne,
        "01" + DoubleTwo + DoubleTwo + DoubleTwo,
        "02" + DoubleThree + DoubleOne + DoubleTwo)]
    [InlineData("latest_int64", "0901", "0502", "0901")]
    [InlineData("latest_int64", "0501", "0902", "0902")]
    [InlineData("top_n_int64", "000000020903", "000000020501", "000000020905")]
    [InlineData("bottom_n_int64", "000000020309", "000000020105", "000000020103")]
    [InlineData("set_string", "0000000201610162", "FFFFFFFF020162016300", "00000003016101620163")]
    [InlineData("histogram_int64", "08011A020100", "08021A020101", "08031A020201")]
    [InlineData("something_new", "01", "02", "02")]
    [InlineData("distribution_int64", "0102", "03", "03")]
    public void Values_of_one_metric_combine_as_their_type_says(string type, string first, string second, string total)
    {
        var combined = Combine(type, [Convert.FromHexString(first), Convert.FromHexString(second)]);

        Assert.Equal(total, Convert.ToHexString(combined.Span));
    }

    [Fact]
    public void A_bounded_trie_truncates_the_branch_with_the_most_leaves()
    {
        string[][] paths = [["a", "1"], ["b", "1"], ["a", "2"]];
        var payloads = paths.Select(path => new BoundedTrie { Bound = 2, Singleton = { path } }.ToByteArray());

        var trie = BoundedTrie.Parser.ParseFrom(Combine("bounded_trie", payloads));

        Assert.Equal(new BoundedTrieNode { Truncated = true }, trie.Root.Children["a"]);
        Assert.Equal(["1"], trie.Root.Children["b"].Children.Keys);
    }

    [Fact]
    public void Metrics_with_other_labels_stay_apart()
    {
        var set = new MetricSet();
        set.Add([MetricSet.RunnerCounter("n", "A", 1), MetricSet.RunnerCounter("n", "B", 2), MetricSet.RunnerCounter("n", "A", 4)]);

        var totals = set.ToInfos().Select(info => Assert.Single(MetricValues.Numbers(info)).Value);

        Assert.Equal([5.0, 2.0], totals);
    }

    private static ByteString Combine(string type, IEnumerable<byte[]> payloads)
    {
        var set = new MetricSet();
        foreach (var payload in payloads)
        {
            set.Add(new MonitoringInfo { Type = $"beam:metrics:{type}:v1", Payload = ByteString.CopyFrom(payload) });
        }

        return Assert.Single(set.ToInfos()).Payload;
    }
}
