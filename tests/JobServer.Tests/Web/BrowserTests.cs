using JobServer.Protocol.Pipelines;
using JobServer.Testing;
using JobServer.Testing.Sdk;
using JobServer.Tests.EndToEnd;
using JobServer.Tests.Server;
using Severity = JobServer.Protocol.Fn.LogEntry.Types.Severity.Types.Enum;
using State = JobServer.Protocol.Jobs.JobState.Types.Enum;

namespace JobServer.Tests.Web;

/// <summary>The UI as people use it. Screenshots go to artifacts/screenshots.</summary>
public sealed class BrowserTests(Browser browser) : IClassFixture<Browser>
{
    private const string Markup = "<img src=x onerror=alert(1)><b>&amp;";
    private const string Selected = ".node[aria-selected=true]";

    [SkippableFact]
    public async Task Running_failed_and_streaming_jobs_can_be_followed_and_stopped()
    {
        Browser.SkipIfAbsent();
        await using var server = await ServerProcess.StartAsync("--slots=4");
        var failed = await server.Client.SubmitAsync(Failing());
        await failed.FailsAsync();
        var streaming = await server.Client.SubmitAsync(Streaming());
        var running = await server.Client.SubmitAsync(Stuck());

        await browser.OpenAsync(server.Ui.ToString());
        await browser.SeeAsync("td", "Bad order " + Markup);
        await browser.SeeAsync("td", "behind");
        await LookAsync("jobs");
        await ShowsTheFailureAsync();
        await FollowsAndDrainsAsync(streaming);
        await FollowsAndCancelsAsync(running);
        await browser.LeaveAsync();
    }

    [SkippableFact]
    public async Task The_token_is_asked_for_and_stays_out_of_addresses()
    {
        Browser.SkipIfAbsent();
        await using var server = await TestServer.StartAsync("--ui-token=open-sesame");
        var (id, run) = await server.StartJobAsync();
        run.Stages = new() { Engine = "spark", EngineUi = "http://driver.test:4040" };

        await browser.OpenAsync($"{server.Url()}/#/jobs/{id}");
        await browser.SeeAsync("input:focus");
        await browser.TypeAsync("wrong");
        await browser.PressAsync("Enter");
        await browser.SeeAsync("[role=alert]", "refused");
        await LookAsync("sign-in");
        await browser.TypeAsync("open-sesame");
        await browser.PressAsync("Enter");

        await browser.SeeAsync("a[href='http://driver.test:4040/']", "Spark UI");
        Assert.DoesNotContain("sesame", $"{await browser.EvaluateAsync("[location.href, document.cookie, ...performance.getEntries().map(e => e.name)].join()")}");
        await browser.LeaveAsync();
    }

    [SkippableFact]
    public async Task A_long_log_is_followed_and_read_backwards_and_a_lost_server_is_noticed()
    {
        Browser.SkipIfAbsent();
        await using var server = await TestServer.StartAsync();
        var (id, run) = await server.StartJobAsync();
        Enumerable.Range(0, 700).ToList().ForEach(n => run.Log(Severity.Warn, $"Line {n}."));

        await browser.OpenAsync($"{server.Url()}/#/jobs/{id}/logs?search=line");
        await browser.SeeAsync("[role=status]", "500 lines");
        run.Log(Severity.Warn, "A new line");
        await browser.SeeAsync(".log li:last-child", "A new line");
        await browser.ClickAsync("button", "Show earlier lines");
        await browser.SeeAsync(".log li:first-child", "Line 0.");
        Assert.Equal(701, await browser.CountAsync(".log li"));

        await server.Host.DisposeAsync();
        await browser.SeeAsync("#trouble", "does not answer");
        await browser.LeaveAsync();
    }

    [SkippableFact]
    public async Task Ten_thousand_transforms_can_be_unfolded_searched_and_walked()
    {
        Browser.SkipIfAbsent();
        var pipeline = new Pipeline();
        pipeline.Add("source", "Source", null);
        foreach (var branch in Enumerable.Range(0, 1000))
        {
            var composite = pipeline.Add($"b{branch}", $"Branch {branch}", null);
            Enumerable.Range(0, 10).ToList().ForEach(step => pipeline.Add($"b{branch}s{step}", $"Branch {branch}/Step {step}", composite, step == 0 ? "source" : $"b{branch}s{step - 1}"));
        }

        pipeline.Add("sink", "Sink", null, [.. Enumerable.Range(0, 1000).Select(branch => $"b{branch}s9")]);
        await using var server = await TestServer.StartAsync();
        await browser.OpenAsync($"{server.Url()}/#/jobs/{(await server.StartJobAsync(pipeline)).Id}");

        await browser.SeeAsync(".panel h2", "10,002 transforms");
        await browser.ClickAsync("button", "Unfold all");
        await browser.SeeAsync(".node.open");
        await browser.PressAsync("/");
        await browser.TypeAsync("branch 777/step 4");
        await browser.SeeAsync(".panel", "Branch 777/Step 4");
        await browser.ClickAsync(Selected, "Step 4");
        Assert.InRange(await browser.CountAsync(".node"), 10, 300);
        await LookAsync("large");
        await browser.PressAsync("End");
        await browser.SeeAsync(Selected, "Sink");
        await browser.LeaveAsync();
    }

    [SkippableFact]
    public async Task No_boxes_overlap_whatever_the_shape_of_the_pipeline()
    {
        Browser.SkipIfAbsent();

        // Leaves read any earlier leaves and join any composite, so composites feed each other in rings.
        var (pipeline, random, composites) = (new Pipeline(), new Random(3), new List<PTransform?> { null });
        foreach (var n in Enumerable.Range(0, 300))
        {
            var parent = composites[random.Next(composites.Count)];
            if (n % 7 == 0)
            {
                composites.Add(parent = pipeline.Add($"c{n}", $"Composite {n}", parent));
            }

            pipeline.Add($"t{n}", $"Leaf {n}", parent, [.. Enumerable.Range(0, Math.Min(n, random.Next(4))).Select(_ => $"t{random.Next(n)}").Distinct()]);
        }

        await using var server = await TestServer.StartAsync();
        var (id, _) = await server.StartJobAsync(pipeline);
        await browser.OpenAsync($"{server.Url()}/#/jobs/{id}");
        await browser.SeeAsync(".node");
        await browser.EvaluateAsync($$"""
            Promise.all([import("./pipeline.js"), import("./graph-layout.js"), fetch("api/v1/jobs/{{id}}/pipeline").then(r => r.json())]).then(([model, layout, pipeline]) => {
              const tree = new model.PipelineTree(pipeline);
              tree.nodes.forEach(node => node.open = true);
              const { boxes } = layout.layOut(tree.root);
              const apart = (a, b) => a.x + a.width <= b.x || b.x + b.width <= a.x || a.y + a.height <= b.y || b.y + b.height <= a.y;
              const holds = (a, b) => a.x < b.x && a.y < b.y && a.x + a.width > b.x + b.width && a.y + a.height > b.y + b.height;
              const wrong = boxes.flatMap((a, i) => boxes.slice(i + 1).filter(b => !(b.node.lineage().includes(a.node) ? holds(a, b) : apart(a, b))));
              document.body.append(Object.assign(document.createElement("output"), { textContent: `${boxes.length} boxes, ${wrong.length} wrong` }));
            })
            """);
        Assert.Equal("343 boxes, 0 wrong", await browser.SeeAsync("output"));
        await browser.LeaveAsync();
    }

    private static ScriptedPipeline Failing()
    {
        var pipeline = new ScriptedPipeline { Name = "orders <i>daily</i>" };
        pipeline.Options["note"] = Markup;
        pipeline.Range(100).ParDo<(long, long)>("Parse", (n, c) =>
        {
            c.Count(Markup);
            c.StringSet("shops", Markup);
            c.Distribution("size", n);
            c.Log(n == 42 ? $"<script>alert({n})</script>\n{Markup}" : $"Order {n} is late");
            c.Emit((n % 3, n));
        }).SumPerKey("Totals").ParDo<long>(Markup, (_, _) => throw new InvalidOperationException("Bad order " + Markup));
        return pipeline;
    }

    private static ScriptedPipeline Streaming()
    {
        var pipeline = new ScriptedPipeline { Name = "clicks", Options = { ["batch_interval_millis"] = 200 } };
        pipeline.Ticks(tick => tick < 25, resumeMillis: 200).WindowInto(Windowing.Fixed(10)).Map(tick => ("all", tick), "Key").SumPerKey("Count").Collect();
        return pipeline;
    }

    private static ScriptedPipeline Stuck()
    {
        var pipeline = new ScriptedPipeline { Name = "backfill" };
        pipeline.Range(1234).Map(n => (0L, n), "Key").SumPerKey("Totals").ParDo<long>("Upload", (_, c) => c.Stopping.WaitHandle.WaitOne(Eventually.Deadline * 3));
        return pipeline;
    }

    private async Task ShowsTheFailureAsync()
    {
        await browser.ClickAsync("td a", "orders <i>daily</i>");
        await browser.SeeAsync(".failure h2", "Failed in " + Markup);
        await browser.SeeAsync(Selected + ".failed", Markup);
        Assert.Equal(1, await browser.CountAsync(".node.failed"));
        await LookAsync("failed");

        await browser.ClickAsync("nav a", "logs");
        await browser.SeeAsync(".log li", "Order 99 is late");
        await LookAsync("logs");
        await browser.PressAsync("/");
        await browser.TypeAsync("ALERT(42)");
        await browser.SeeAsync("mark", "alert(42)");
        Assert.Equal($"<script>alert(42)</script>\n{Markup}", await browser.SeeAsync(".log li:only-child pre"));

        foreach (var tab in new[] { "metrics", "options", "stages" })
        {
            await browser.ClickAsync("nav a", tab);
            await browser.SeeAsync("td", tab == "stages" ? "<img" : Markup);
            await LookAsync(tab);
        }
    }

    private async Task FollowsAndDrainsAsync(SubmittedJob job)
    {
        await browser.ClickAsync(".brand");
        await browser.ClickAsync("td a", "clicks");
        await browser.SeeAsync(".node", "25 in → 2 out");
        await LookAsync("streaming");
        await browser.ClickAsync("nav a", "watermarks");
        await browser.SeeAsync("td", ":00.025");
        await browser.SeeAsync("td", "the watermark that its source reports");
        await LookAsync("watermarks");

        await browser.ClickAsync("button", "Drain");
        await browser.ClickAsync("dialog button", "Drain job");
        await job.EndsAsync(State.Drained);
        await browser.SeeAsync(".title .badge", "Drained");
    }

    private async Task FollowsAndCancelsAsync(SubmittedJob job)
    {
        await browser.ClickAsync(".brand");
        await browser.ClickAsync("td a", "backfill");
        await browser.SeeAsync(".node[data-state=RUNNING]", "Upload");
        await browser.SeeAsync(".node[data-state=DONE]", "1,234 in → 1,234 out");

        await browser.ClickAsync(".face", "Key");
        await browser.PressAsync("ArrowDown", "ArrowRight");
        await browser.SeeAsync(Selected + "[aria-expanded=true]", "Totals");
        await browser.PressAsync("ArrowRight");
        await browser.SeeAsync(Selected + "[aria-level='2']");
        await LookAsync("running");
        await browser.PressAsync("ArrowLeft", "ArrowLeft");
        await browser.SeeAsync(Selected + "[aria-expanded=false]", "Totals");

        // The safe answer has the focus.
        await browser.ClickAsync("button", "Cancel");
        await browser.SeeAsync("dialog :focus", "Keep running");
        await LookAsync("cancel");
        await browser.PressAsync("Enter");
        Assert.Equal(State.Running, job.State);
        await browser.ClickAsync("button", "Cancel");
        await browser.ClickAsync("dialog button", "Cancel job");
        await job.EndsAsync(State.Cancelled);
        await browser.SeeAsync(".title .badge", "Cancelled");
    }

    /// <summary>Takes screenshots, and checks that no text became markup and that nothing went wrong.</summary>
    private async Task LookAsync(string name)
    {
        await browser.ShootAsync(name);
        Assert.Equal(0, await browser.CountAsync("main img, main script, h1 i, td a i, #trouble:not([hidden])"));
        Assert.Empty(browser.Complaints);
    }
}
