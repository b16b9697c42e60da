using System.Net;
using System.Text.Json;
using System.Text.Json.Nodes;
using System.Text.RegularExpressions;
using Google.Protobuf;
using JobServer.Model;
using JobServer.Protocol;
using JobServer.Protocol.Monitoring;
using JobServer.Protocol.Pipelines;
using JobServer.Testing;
using JobServer.Tests.Server;
using JobServer.Web;
using Severity = JobServer.Protocol.Fn.LogEntry.Types.Severity.Types.Enum;

namespace JobServer.Tests.Web;

/// <summary>The JSON API under /api/v1, over jobs whose progress the tests make up.</summary>
public sealed class ApiTests
{
    [Fact]
    public async Task Jobs_are_listed_newest_first_and_outlive_a_restart()
    {
        await using var server = await TestServer.StartAsync();
        var (failed, run) = await server.StartJobAsync();
        var stage = new StageProgress { Name = "Read", State = StageProgress.Types.State.Running, HeldBy = "its tasks" };
        run.Stages = new() { Stages = { stage } };
        run.Fail("Traceback (most recent call last):\n  File \"a.py\", line 1\n    boom()\nValueError: no good\nat all", "t");
        await server.EndOfAsync(failed);
        server.Time.Advance(TimeSpan.FromSeconds(1));
        var done = await server.FinishJobAsync();
        await server.RestartAsync();

        var jobs = (await server.ApiAsync("jobs"))["jobs"];
        Assert.Equal([done, failed], jobs.FieldOfEach("id"));
        Assert.Equal(["DONE", "FAILED"], jobs.FieldOfEach("state"));
        var detail = await server.ApiAsync($"jobs/{failed}");
        var error = detail["job"]!["error"]!;
        Assert.Equal("USER_CODE", $"{error["kind"]}");
        Assert.Equal("ValueError: no good", $"{error["cause"]}");
        Assert.Equal("Read", $"{error["transform"]}");
        Assert.Equal(["STOPPED"], detail["stages"].FieldOfEach("state"));
        Assert.Equal(["null"], detail["stages"].FieldOfEach("heldBy"));
    }

    [Theory]
    [InlineData(EventTime.Min, """{"at":"start","time":null}""")]
    [InlineData(EventTime.Min + 1, """{"at":"time","time":-8640000000000000}""")]
    [InlineData(1234, """{"at":"time","time":1234}""")]
    [InlineData(EventTime.EndOfGlobalWindow - 1, """{"at":"time","time":8640000000000000}""")]
    [InlineData(EventTime.EndOfGlobalWindow, """{"at":"endOfGlobalWindow","time":null}""")]
    [InlineData(EventTime.Max, """{"at":"end","time":null}""")]
    public void Watermarks_fit_in_a_JavaScript_date(long millis, string expected) =>
        JsonSerializer.SerializeToNode(JobViews.WatermarkAt(millis), ApiJson.Default.WatermarkView).AssertJson(expected);

    [Theory]
    [InlineData("http://driver.test:4040", "http://driver.test:4040/")]
    [InlineData("https://ada:hush@driver.test/proxy/app", "https://driver.test/proxy/app")]
    [InlineData("javascript:alert(1)", null)]
    [InlineData("/etc/passwd", null)]
    [InlineData("", null)]
    public void Only_web_addresses_become_links(string address, string? expected) =>
        Assert.Equal(expected, JobViews.WebLink(address));

    [Fact]
    public async Task A_streaming_job_shows_its_stages_and_its_slowest_watermark()
    {
        await using var server = await TestServer.StartAsync();
        var (id, run) = await server.StartJobAsync(Requests.Unbounded());
        run.Stages = new()
        {
            EngineUi = "javascript:alert(1)",
            Stages =
            {
                new StageProgress { State = StageProgress.Types.State.Done, Tasks = 1, TasksDone = 1, OutputWatermark = EventTime.Max },
                new StageProgress
                {
                    Id = 1,
                    Tasks = 4,
                    TasksDone = 2,
                    TasksFailed = 1,
                    SlowestTaskMillis = 900,
                    MedianTaskMillis = 200,
                    OutputWatermark = 77,
                    HeldBy = "a timer",
                },
            },
        };

        var detail = await server.ApiAsync($"jobs/{id}");
        detail["job"]!["tasks"].AssertJson("""{"total":5,"done":3,"failed":1,"stages":2,"stagesDone":1}""");
        detail["job"]!["watermark"].AssertJson("""{"at":"time","time":77}""");
        Assert.Equal(["null", "4.5"], detail["stages"].FieldOfEach("skew"));
        Assert.Equal(["null", "a timer"], detail["stages"].FieldOfEach("heldBy"));
        Assert.Null(detail["engineUi"]);
    }

    [Fact]
    public async Task The_graph_has_its_nesting_side_inputs_counts_and_times()
    {
        var pipeline = new Pipeline();
        var wrapper = pipeline.Add("root", "root", parent: null);
        pipeline.Add("a", "Read", wrapper);
        pipeline.Add("b", "Rates", wrapper);
        var join = pipeline.Add("c", "Join", wrapper);
        var map = pipeline.Add("d", "Join/Map", join, "a", "b");
        var payload = new ParDoPayload { SideInputs = { ["b"] = new() } };
        map.Spec = new FunctionSpec { Urn = "beam:transform:pardo:v1", Payload = payload.ToByteString() };

        await using var server = await TestServer.StartAsync();
        var (id, run) = await server.StartJobAsync(pipeline);
        run.Results.Attempted.Add(
        [
            Site.SystemCounter("element_count", "PCOLLECTION", "a.out", 12),
            Site.SystemCounter("pardo_execution_time:start_bundle_msecs", "PTRANSFORM", "Join/Map", 5),
            Site.SystemCounter("pardo_execution_time:process_bundle_msecs", "PTRANSFORM", "Join/Map", 20),
            Site.SystemCounter("ptransform_execution_time:total_msecs", "PTRANSFORM", "Join/Map", 25),
            Site.SystemCounter("pardo_execution_time:process_bundle_msecs", "PTRANSFORM", "Read", 3),
        ]);

        var transforms = (await server.ApiAsync($"jobs/{id}/pipeline"))["transforms"]!;
        Assert.Equal(["Read", "Rates", "Join", "Join/Map"], transforms.FieldOfEach("name"));
        transforms[3].AssertJson("""
            {
              "id":"d", "name":"Join/Map", "urn":"beam:transform:pardo:v1", "parent":"c",
              "inputs":["a.out"], "sideInputs":["b.out"], "outputs":["d.out"]
            }
            """);

        var activity = await server.ApiAsync($"jobs/{id}/activity");
        activity.AssertJson("""{"elements":{"a.out":12},"millis":{"d":25,"a":3}}""");
    }

    [Fact]
    public async Task Logs_are_searched_and_paged_in_both_directions()
    {
        await using var server = await TestServer.StartAsync("--max-log-lines=8");
        var (id, run) = await server.StartJobAsync();
        for (var n = 0; n < 10; n++)
        {
            run.Log(n % 2 == 0 ? Severity.Warn : Severity.Error, $"Line {n}");
        }

        Task<JsonNode> ReadAsync(string query) => server.ApiAsync($"jobs/{id}/logs?search=LINE&{query}");

        var newest = await ReadAsync("limit=2");
        Assert.Equal(["Line 8", "Line 9"], newest["lines"].FieldOfEach("text"));
        Assert.True((bool)newest["more"]!);
        Assert.True((bool)newest["dropped"]!);
        Assert.False((bool)newest["closed"]!);

        var earlierErrors = await ReadAsync($"level=error&limit=2&before={newest["lines"]![0]!["number"]}");
        Assert.Equal(["Line 5", "Line 7"], earlierErrors["lines"].FieldOfEach("text"));

        var oldest = await ReadAsync("after=0&limit=2");
        Assert.Equal(["Line 2", "Line 3"], oldest["lines"].FieldOfEach("text"));

        var afterOldest = await ReadAsync($"after={oldest["next"]}&limit=1");
        Assert.Equal(["Line 4"], afterOldest["lines"].FieldOfEach("text"));

        var afterNewest = await ReadAsync($"after={newest["next"]}");
        afterNewest.AssertJson($$"""{"lines":[],"next":{{newest["next"]}},"more":false,"closed":false,"dropped":false}""");
    }

    [Fact]
    public async Task Bad_requests_are_refused_with_a_reason()
    {
        await using var server = await TestServer.StartAsync();
        var (id, run) = await server.StartJobAsync();
        (string Method, string Path, int Status, string Reason)[] requests =
        [
            ("GET", "/api/v1/jobs/nope", 404, "no job nope"),
            ("GET", "/api/v2/jobs", 404, "/api/v1"),
            ("GET", $"/api/v1/jobs/{id}/nope", 404, "no such route"),
            ("GET", $"/api/v1/jobs/{id}/cancel", 405, "takes POST"),
            ("DELETE", $"/api/v1/jobs/{id}", 405, "takes GET"),
            ("GET", $"/api/v1/jobs/{id}/logs?limit=0", 400, "limit takes a whole number from 1 to 10000"),
            ("GET", $"/api/v1/jobs/{id}/logs?after=x", 400, "after takes"),
            ("GET", $"/api/v1/jobs/{id}/logs?level=loud", 400, "level takes"),
        ];
        foreach (var (method, path, status, reason) in requests)
        {
            var response = await server.SendAsync(method, path);
            Assert.Equal((HttpStatusCode)status, response.StatusCode);
            Assert.Contains(reason, await response.Content.ReadAsStringAsync());
        }

        Assert.False(run.Cancelled.IsCancellationRequested);
    }

    [Fact]
    public async Task Secret_options_and_variables_are_masked()
    {
        await using var server = await TestServer.StartAsync();
        var pipeline = Requests.Pipeline(Requests.Process("/bin/sh", new() { ["API_KEY"] = "hush-variable" }));
        var (id, run) = await server.StartJobAsync(pipeline, Requests.OptionsOf("db_password=hush-option", "region=north"));
        run.Log(Severity.Warn, "Signing in with hush-option and hush-variable");
        var trieOfPath = new BoundedTrie { Singleton = { "db", "hush-option" } };
        var trieOfNodes = new BoundedTrie { Root = new() { Children = { ["hush-option"] = new(), ["hush-variable"] = new() } } };
        run.Results.Attempted.Add(
        [
            // A set of one string, which is 14 bytes long.
            Site.UserMetric("set_string", ByteString.CopyFrom([0, 0, 0, 1, 14, .. "db:hush-option"u8])),
            Site.UserMetric("bounded_trie", trieOfPath.ToByteString()),
            Site.UserMetric("bounded_trie", trieOfNodes.ToByteString(), "n"),
        ]);
        Assert.DoesNotContain("hush", await server.TextAsync($"/api/v1/jobs/{id}/logs"));
        var metrics = await server.ApiAsync($"jobs/{id}/metrics");
        metrics["metrics"]![0]!["attempted"].AssertJson("""["db:********"]""");

        run.Fail("hush-option was refused");
        await server.EndOfAsync(id);

        var options = await server.ApiAsync($"jobs/{id}/options");
        options.AssertJson("""{"options":{"db_password":"********","region":"north"}}""");
        foreach (var route in new[] { "", $"/{id}", $"/{id}/pipeline", $"/{id}/logs", $"/{id}/metrics" })
        {
            Assert.DoesNotContain("hush", await server.TextAsync("/api/v1/jobs" + route));
        }

        // A search that could match the real text would let a secret be guessed.
        var found = await server.ApiAsync($"jobs/{id}/logs?search=hush");
        Assert.Empty(found["lines"]!.AsArray());
    }

    [Fact]
    public async Task The_manual_names_every_field_and_series()
    {
        var manual = await File.ReadAllTextAsync(Path.Combine(Repository.Root, "docs", "monitoring.md"));
        var webTypes = typeof(ApiJson).Assembly.GetTypes().Where(type => type.Namespace == typeof(ApiJson).Namespace);
        var fields = webTypes.SelectMany(type => ApiJson.Default.GetTypeInfo(type)?.Properties ?? []).Select(property => property.Name);

        // Some series are on the page only for a job that has a checkpoint and a stage.
        await using var server = await TestServer.StartAsync();
        var (_, run) = await server.StartJobAsync();
        run.Stages = new() { CheckpointTime = 1, Stages = { new StageProgress() } };
        var page = await server.TextAsync("/metrics");
        var series = Regex.Matches(page, @"# TYPE (\w+)").Select(match => match.Groups[1].Value);

        Assert.All(fields.Concat(series), name => Assert.Contains($"`{name}`", manual));
    }
}
