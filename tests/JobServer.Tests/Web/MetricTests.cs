using System.Text.RegularExpressions;
using Google.Protobuf;
using JobServer.Model;
using JobServer.Protocol;
using JobServer.Protocol.Monitoring;
using JobServer.Protocol.Pipelines;
using JobServer.Tests.Server;
using JobServer.Web;

namespace JobServer.Tests.Web;

public sealed class MetricTests
{
    public static TheoryData<string, string, string> Payloads => new()
    {
        { "sum_int64", Hex(Site.Varints(long.MaxValue)), "9223372036854775807" },
        { "sum_double", "3FF8000000000000", "1.5" },
        { "sum_double", "7FF8000000000000", "\"NaN\"" },
        { "latest_int64", Hex(Site.Varints(1000, -4)), """{"time":1000,"value":-4}""" },
        { "distribution_int64", Hex(Site.Varints(2, 10, 3, 7)), """{"count":2,"sum":10,"min":3,"max":7}""" },
        { "distribution_int64", Hex(Site.Varints(0, 0, long.MaxValue, long.MinValue)), """{"count":0,"sum":0,"min":null,"max":null}""" },
        { "top_n_int64", "000000020907", "[9,7]" },
        { "bottom_n_double", "000000013FF8000000000000", "[1.5]" },
        { "set_string", "0000000201620161", """["a","b"]""" },
        { "bounded_trie", Hex(new BoundedTrie { Singleton = { "a", "b" } }.ToByteString()), """[{"path":["a","b"],"truncated":false}]""" },
        { "bounded_trie", Hex(new BoundedTrie { Root = new() { Children = { ["a"] = new() { Truncated = true } } } }.ToByteString()), """[{"path":["a"],"truncated":true}]""" },
        {
            "histogram_int64",
            Hex(new HistogramValue { Count = 3, BucketCounts = { 1, 2 }, BucketOptions = new() { Linear = new() { Start = 10, Width = 5 } } }.ToByteString()),
            """{"count":3,"buckets":[{"from":10,"to":15,"count":1},{"from":15,"to":20,"count":2}]}"""
        },
        { "set_string", "7FFFFFFF", "null" },
        { "novel", "01", "null" },
    };

    [Theory]
    [MemberData(nameof(Payloads))]
    public void Each_type_is_decoded(string type, string payload, string expected) =>
        Assert.Equal(expected, MetricJson.Value(Site.UserMetric(type, ByteString.CopyFrom(Convert.FromHexString(payload))))?.ToJsonString() ?? "null");

    [Fact]
    public async Task Garbage_payloads_spoil_no_page()
    {
        await using var server = await TestServer.StartAsync();
        var (id, run) = await server.StartJobAsync();
        var random = new Random(7);
        var types = Payloads.Select(row => (string)row[0]).Append("progress").ToArray();
        run.Results.Attempted.Add(Enumerable.Range(0, 600).Select(n =>
            Site.UserMetric(types[n % types.Length], ByteString.CopyFrom(random.GetItems<byte>([0, 0, 0, 1, 2, 8, 18, 127, 128, 255], random.Next(14))), $"m{n}")));

        Assert.Equal(600, (await server.ApiAsync($"jobs/{id}/metrics"))["metrics"]!.AsArray().Count);
        AssertWellFormed(await server.TextAsync("/metrics"));
    }

    [Fact]
    public async Task Attempted_and_committed_values_stand_side_by_side()
    {
        await using var server = await TestServer.StartAsync();
        var (id, run) = await server.StartJobAsync();
        run.Results = new() { Attempted = { Site.UserMetric("sum_int64", Site.Varints(5)) }, Committed = { Site.UserMetric("sum_int64", Site.Varints(3)) } };

        (await server.ApiAsync($"jobs/{id}/metrics"))["metrics"].Is("""
            [{"urn":"beam:metric:user:sum_int64:v1","user":true,"namespace":"space","name":"m","kind":"counter","transform":"Read","collection":null,"labels":{},"attempted":5,"committed":3}]
            """);
    }

    [Fact]
    public async Task Prometheus_gets_escaped_labels_and_a_jobs_last_values()
    {
        await using var server = await TestServer.StartAsync();
        var (id, run) = await server.StartJobAsync();
        (await server.StartJobAsync()).Run.Stages = new() { Stages = { new StageProgress { OutputWatermark = EventTime.Min } } };
        run.Stages = new() { Stages = { new StageProgress { Name = "Read", SpilledBytes = 9, OutputWatermark = 1500 } } };
        var odd = Site.UserMetric("sum_int64", Site.Varints(5), "a\"} 1\nfake{b=\"\\");
        odd.Labels.Add(new Dictionary<string, string> { ["A b"] = "1", ["a-b"] = "2" });
        run.Results.Attempted.Add([odd, odd, Site.UserMetric("distribution_int64", Site.Varints(2, 10, 3, 7))]);
        run.End();
        await server.EndOfAsync(id);

        var page = await server.TextAsync("/metrics");
        var job = $"job_id=\"{id}\",job_name=\"job\"";
        AssertWellFormed(page);
        Assert.Contains($$"""beam_user_metric{{{job}},transform="Read",metric_namespace="space",metric="a\"} 1\nfake{b=\"\\",kind="counter",label_a_b="1"} 5""", page);
        Assert.Contains("""metric="m",kind="distribution",stat="max"} 7""", page);
        Assert.Contains($$"""beam_stage_spilled_bytes_total{{{job}},stage="0",stage_name="Read"} 9""", page);
        Assert.EndsWith("} 1.5", Assert.Single(page.Split('\n'), line => line.StartsWith("beam_stage_watermark", StringComparison.Ordinal)));
        Assert.Contains("beam_job_server_jobs_running 1\n", page);

        server.Time.Advance(PrometheusPage.Linger);
        page = await server.TextAsync("/metrics");
        Assert.DoesNotContain(id, page);
        Assert.Contains("""beam_job_server_jobs_ended_total{state="DONE"} 1""", page);
    }

    private static string Hex(ByteString bytes) => Convert.ToHexString(bytes.Span);

    /// <summary>Every sample parses, follows its own family's heading, and comes once.</summary>
    private static void AssertWellFormed(string page)
    {
        var (family, seen) = ("", new HashSet<string>());
        foreach (var line in page.TrimEnd('\n').Split('\n').Where(line => !line.StartsWith("# HELP ", StringComparison.Ordinal)))
        {
            if (line.Split(' ') is ["#", "TYPE", var name, "gauge" or "counter"])
            {
                Assert.True(seen.Add("#" + (family = name)), line);
                continue;
            }

            var sample = Regex.Match(line, $$"""^({{family}}(\{([a-z_][a-z0-9_]*="([^"\\]|\\["\\n])*",?)+\})?) (NaN|[+-]Inf|-?[\d.]+(E[+-]\d+)?)$""");
            Assert.True(sample.Success && seen.Add(sample.Groups[1].Value), line);
        }
    }
}
