using System.Text.RegularExpressions;
using Google.Protobuf;
using JobServer.Model;
using JobServer.Protocol;
using JobServer.Protocol.Monitoring;
using JobServer.Tests.Server;
using JobServer.Web;

namespace JobServer.Tests.Web;

/// <summary>Beam's metrics in the JSON API and on Prometheus' page.</summary>
public sealed class MetricApiTests
{
    /// <summary>A metric's type, its payload in hexadecimal, and the JSON of its value.</summary>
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
        {
            "bounded_trie",
            Hex(new BoundedTrie { Singleton = { "a", "b" } }),
            """[{"path":["a","b"],"truncated":false}]"""
        },
        {
            "bounded_trie",
            Hex(new BoundedTrie { Root = new() { Children = { ["a"] = new() { Truncated = true } } } }),
            """[{"path":["a"],"truncated":true}]"""
        },
        {
            "histogram_int64",
            Hex(new HistogramValue
            {
                Count = 3,
                BucketCounts = { 1, 2 },
                BucketOptions = new() { Linear = new() { Start = 10, Width = 5 } },
            }),
            """{"count":3,"buckets":[{"from":10,"to":15,"count":1},{"from":15,"to":20,"count":2}]}"""
        },
        { "set_string", "7FFFFFFF", "null" },
        { "novel", "01", "null" },
    };

    [Theory]
    [MemberData(nameof(Payloads))]
    public void Each_type_is_decoded(string type, string payload, string expected)
    {
        var metric = Site.UserMetric(type, ByteString.CopyFrom(Convert.FromHexString(payload)));

        Assert.Equal(expected, MetricJson.Value(metric)?.ToJsonString() ?? "null");
    }

    [Fact]
    public async Task Garbage_payloads_spoil_no_page()
    {
        await using var server = await TestServer.StartAsync();
        var (id, run) = await server.StartJobAsync();
        var random = new Random(7);
        var types = Payloads.Select(row => (string)row[0]).Append("progress").ToArray();

        // Small counts, protobuf tags and the edges of a varint get further into a decoder than uniform bytes would.
        byte[] likelyBytes = [0, 0, 0, 1, 2, 8, 18, 127, 128, 255];
        for (var n = 0; n < 600; n++)
        {
            var payload = ByteString.CopyFrom(random.GetItems(likelyBytes, random.Next(14)));
            run.Results.Attempted.Add(Site.UserMetric(types[n % types.Length], payload, $"m{n}"));
        }

        var answer = await server.ApiAsync($"jobs/{id}/metrics");
        Assert.Equal(600, answer["metrics"]!.AsArray().Count);
        AssertWellFormed(await server.TextAsync("/metrics"));
    }

    [Fact]
    public async Task Attempted_and_committed_values_stand_side_by_side()
    {
        await using var server = await TestServer.StartAsync();
        var (id, run) = await server.StartJobAsync();
        run.Results = new()
        {
            Attempted = { Site.UserMetric("sum_int64", Site.Varints(5)) },
            Committed = { Site.UserMetric("sum_int64", Site.Varints(3)) },
        };

        var answer = await server.ApiAsync($"jobs/{id}/metrics");

        answer["metrics"].AssertJson("""
            [{
              "urn":"beam:metric:user:sum_int64:v1", "user":true, "namespace":"space", "name":"m", "kind":"counter",
              "transform":"Read", "collection":null, "labels":{}, "attempted":5, "committed":3
            }]
            """);
    }

    [Fact]
    public async Task Prometheus_gets_escaped_labels_and_a_jobs_last_values()
    {
        await using var server = await TestServer.StartAsync();
        var (id, run) = await server.StartJobAsync();
        var (_, otherRun) = await server.StartJobAsync();
        otherRun.Stages = new() { Stages = { new StageProgress { OutputWatermark = EventTime.Min } } };
        run.Stages = new() { Stages = { new StageProgress { Name = "Read", SpilledBytes = 9, OutputWatermark = 1500 } } };

        // Its name would forge a sample if it were not escaped, and its two labels come to the same name.
        var odd = Site.UserMetric("sum_int64", Site.Varints(5), "a\"} 1\nfake{b=\"\\");
        odd.Labels.Add(new Dictionary<string, string> { ["A b"] = "1", ["a-b"] = "2" });
        run.Results.Attempted.Add([odd, odd, Site.UserMetric("distribution_int64", Site.Varints(2, 10, 3, 7))]);
        run.End();
        await server.EndOfAsync(id);

        var page = await server.TextAsync("/metrics");
        var job = $"job_id=\"{id}\",job_name=\"job\"";
        AssertWellFormed(page);
        Assert.Contains(
            $$"""beam_user_metric{{{job}},transform="Read",metric_namespace="space","""
                + """metric="a\"} 1\nfake{b=\"\\",kind="counter",label_a_b="1"} 5""",
            page);
        Assert.Contains("""metric="m",kind="distribution",stat="max"} 7""", page);
        Assert.Contains($$"""beam_stage_spilled_bytes_total{{{job}},stage="0",stage_name="Read"} 9""", page);
        var watermark = Assert.Single(page.Split('\n'), line => line.StartsWith("beam_stage_watermark", StringComparison.Ordinal));
        Assert.EndsWith("} 1.5", watermark);
        Assert.Contains("beam_job_server_jobs_running 1\n", page);

        server.Time.Advance(PrometheusPage.EndedJobRetention);
        page = await server.TextAsync("/metrics");
        Assert.DoesNotContain(id, page);
        Assert.Contains("""beam_job_server_jobs_ended_total{state="DONE"} 1""", page);
    }

    private static string Hex(IMessage message) => Hex(message.ToByteString());

    private static string Hex(ByteString bytes) => Convert.ToHexString(bytes.Span);

    /// <summary>Every sample parses, follows its own family's heading, and comes once.</summary>
    private static void AssertWellFormed(string page)
    {
        const string Label = """[a-z_][a-z0-9_]*="([^"\\]|\\["\\n])*",?""";
        const string Value = @"NaN|[+-]Inf|-?[\d.]+(E[+-]\d+)?";
        var families = new HashSet<string>();
        var series = new HashSet<string>();
        var family = "";
        foreach (var line in page.TrimEnd('\n').Split('\n').Where(line => !line.StartsWith("# HELP ", StringComparison.Ordinal)))
        {
            if (line.Split(' ') is ["#", "TYPE", var name, "gauge" or "counter"])
            {
                family = name;
                Assert.True(families.Add(family), line);
                continue;
            }

            var sample = Regex.Match(line, $$"""^(?<series>{{family}}(\{({{Label}})+\})?) ({{Value}})$""");
            Assert.True(sample.Success, line);
            Assert.True(series.Add(sample.Groups["series"].Value), line);
        }
    }
}
