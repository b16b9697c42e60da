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
    // Jobs put this in every text that they choose. It must always show as text.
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
        await browser.WaitForAsync("td", "Bad order " + Markup);
        await browser.WaitForAsync("td", "behind");
        await CheckPageAsync("jobs");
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
        await browser.WaitForAsync("input:focus");
        await browser.TypeAsync("wrong");
        await browser.PressAsync("Enter");
        await browser.WaitForAsync("[role=alert]", "refused");
        await CheckPageAsync("sign-in");
        await browser.TypeAsync("open-sesame");
        await browser.PressAsync("Enter");

        await browser.WaitForAsync("a[href='http://driver.test:4040/']", "Spark UI");
        var addressesAndCookies = await browser.EvaluateAsync(
            "[location.href, document.cookie, ...performance.getEntries().map(entry => entry.name)].join()");
        Assert.DoesNotContain("sesame", $"{addressesAndCookies}");
        await browser.LeaveAsync();
    }

    [SkippableFact]
    public async Task A_long_log_is_followed_and_read_backwards_and_a_lost_server_is_noticed()
    {
        Browser.SkipIfAbsent();
        await using var server = await TestServer.StartAsync();
        var (id, run) = await server.StartJobAsync();
        for (var n = 0; n < 700; n++)
        {
            run.Log(Severity.Warn, $"Line {n}.");
        }

        await browser.OpenAsync($"{server.Url()}/#/jobs/{id}/logs?search=line");
        await browser.WaitForAsync("[role=status]", "500 lines");
        run.Log(Severity.Warn, "A new line");
        await browser.WaitForAsync(".log li:last-child", "A new line");
        await browser.ClickAsync("button", "Show earlier lines");
        await browser.WaitForAsync(".log li:first-child", "Line 0.");
        Assert.Equal(701, await browser.CountAsync(".log li"));

        await server.Host.DisposeAsync();
        await browser.WaitForAsync("#error-banner", "does not answer");
        await browser.LeaveAsync();
    }

    [SkippableFact]
    public async Task Ten_thousand_transforms_can_be_unfolded_searched_and_walked()
    {
        Browser.SkipIfAbsent();
        await using var server = await TestServer.StartAsync();
        var (id, _) = await server.StartJobAsync(WidePipeline());
        await browser.OpenAsync($"{server.Url()}/#/jobs/{id}");

        await browser.WaitForAsync(".panel h2", "10,002 transforms");
        await browser.ClickAsync("button", "Unfold all");
        await browser.WaitForAsync(".node.open");
        await browser.PressAsync("/");
        await browser.TypeAsync("branch 777/step 4");
        await browser.WaitForAsync(".panel", "Branch 777/Step 4");
        await browser.ClickAsync(Selected, "Step 4");
        Assert.InRange(await browser.CountAsync(".node"), 10, 300);
        await CheckPageAsync("large");
        await browser.PressAsync("End");
        await browser.WaitForAsync(Selected, "Sink");
        await browser.LeaveAsync();
    }

    [SkippableFact]
    public async Task No_boxes_overlap_whatever_the_shape_of_the_pipeline()
    {
        Browser.SkipIfAbsent();
        await using var server = await TestServer.StartAsync();
        var (id, _) = await server.StartJobAsync(TangledPipeline());
        await browser.OpenAsync($"{server.Url()}/#/jobs/{id}");
        await browser.WaitForAsync(".node");

        // The page draws only the boxes in sight, so this calls the layout itself, and puts its result in the page.
        await browser.EvaluateAsync($$"""
            (async () => {
              const { PipelineTree } = await import("./pipeline.js");
              const { layOut } = await import("./graph-layout.js");
              const response = await fetch("api/v1/jobs/{{id}}/pipeline");
              const tree = new PipelineTree(await response.json());
              for (const node of tree.nodes) {
                node.open = true;
              }
              const { boxes } = layOut(tree.root);

              const right = (box) => box.x + box.width;
              const bottom = (box) => box.y + box.height;
              const areApart = (a, b) => right(a) <= b.x || right(b) <= a.x || bottom(a) <= b.y || bottom(b) <= a.y;
              const holds = (a, b) => a.x < b.x && a.y < b.y && right(a) > right(b) && bottom(a) > bottom(b);
              let wrong = 0;
              for (const [index, a] of boxes.entries()) {
                for (const b of boxes.slice(index + 1)) {
                  const isRight = b.node.lineage().includes(a.node) ? holds(a, b) : areApart(a, b);
                  if (!isRight) {
                    wrong++;
                  }
                }
              }

              const output = document.createElement("output");
              output.textContent = `${boxes.length} boxes, ${wrong} wrong`;
              document.body.append(output);
            })()
            """);
        Assert.Equal("343 boxes, 0 wrong", await browser.WaitForAsync("output"));
        await browser.LeaveAsync();
    }

    /// <summary>A source, then a thousand composites of ten steps side by side, then a sink.</summary>
    private static Pipeline WidePipeline()
    {
        var pipeline = new Pipeline();
        pipeline.Add("source", "Source", parent: null);
        var branchEnds = new List<string>();
        for (var branch = 0; branch < 1000; branch++)
        {
            var composite = pipeline.Add($"b{branch}", $"Branch {branch}", parent: null);
            var input = "source";
            for (var step = 0; step < 10; step++)
            {
                var id = $"b{branch}s{step}";
                pipeline.Add(id, $"Branch {branch}/Step {step}", composite, input);
                input = id;
            }

            branchEnds.Add(input);
        }

        pipeline.Add("sink", "Sink", parent: null, [.. branchEnds]);
        return pipeline;
    }

    /// <summary>Leaves read any earlier leaves and join any composite, so composites feed each other in cycles.</summary>
    private static Pipeline TangledPipeline()
    {
        var pipeline = new Pipeline();
        var random = new Random(3);
        List<PTransform?> parents = [null];
        for (var n = 0; n < 300; n++)
        {
            var parent = parents[random.Next(parents.Count)];
            if (n % 7 == 0)
            {
                parent = pipeline.Add($"c{n}", $"Composite {n}", parent);
                parents.Add(parent);
            }

            var inputCount = Math.Min(n, random.Next(4));
            var inputs = new List<string>();
            for (var i = 0; i < inputCount; i++)
            {
                inputs.Add($"t{random.Next(n)}");
            }

            pipeline.Add($"t{n}", $"Leaf {n}", parent, [.. inputs.Distinct()]);
        }

        return pipeline;
    }

    private static ScriptedPipeline Failing()
    {
        var pipeline = new ScriptedPipeline { Name = "orders <i>daily</i>" };
        pipeline.Options["note"] = Markup;
        var orders = pipeline.Range(100).ParDo<(long, long)>("Parse", (n, c) =>
        {
            c.Count(Markup);
            c.StringSet("shops", Markup);
            c.Distribution("size", n);
            c.Log(n == 42 ? $"<script>alert({n})</script>\n{Markup}" : $"Order {n} is late");
            c.Emit((n % 3, n));
        });
        var totals = orders.SumPerKey("Totals");
        totals.ParDo<long>(Markup, (_, _) => throw new InvalidOperationException("Bad order " + Markup));
        return pipeline;
    }

    private static ScriptedPipeline Streaming()
    {
        var pipeline = new ScriptedPipeline { Name = "clicks", Options = { ["batch_interval_millis"] = 200 } };
        pipeline.Ticks(tick => tick < 25, resumeMillis: 200)
            .WindowInto(WindowingSpec.Fixed(10))
            .Map(tick => ("all", tick), "Key")
            .SumPerKey("Count")
            .Collect();
        return pipeline;
    }

    private static ScriptedPipeline Stuck()
    {
        var pipeline = new ScriptedPipeline { Name = "backfill" };
        pipeline.Range(1234)
            .Map(n => (0L, n), "Key")
            .SumPerKey("Totals")
            .ParDo<long>("Upload", (_, c) => c.Stopping.WaitHandle.WaitOne(Eventually.Deadline * 3));
        return pipeline;
    }

    private async Task ShowsTheFailureAsync()
    {
        await browser.ClickAsync("td a", "orders <i>daily</i>");
        await browser.WaitForAsync(".failure h2", "Failed in " + Markup);
        await browser.WaitForAsync(Selected + ".failed", Markup);
        Assert.Equal(1, await browser.CountAsync(".node.failed"));
        await CheckPageAsync("failed");

        await browser.ClickAsync("nav a", "logs");
        await browser.WaitForAsync(".log li", "Order 99 is late");
        await CheckPageAsync("logs");
        await browser.PressAsync("/");
        await browser.TypeAsync("ALERT(42)");
        await browser.WaitForAsync("mark", "alert(42)");
        Assert.Equal($"<script>alert(42)</script>\n{Markup}", await browser.WaitForAsync(".log li:only-child pre"));

        foreach (var tab in new[] { "metrics", "options", "stages" })
        {
            await browser.ClickAsync("nav a", tab);
            await browser.WaitForAsync("td", tab == "stages" ? "<img" : Markup);
            await CheckPageAsync(tab);
        }
    }

    private async Task FollowsAndDrainsAsync(SubmittedJob job)
    {
        await browser.ClickAsync(".brand");
        await browser.ClickAsync("td a", "clicks");
        await browser.WaitForAsync(".node", "25 in → 2 out");
        await CheckPageAsync("streaming");
        await browser.ClickAsync("nav a", "watermarks");
        await browser.WaitForAsync("td", ":00.025");
        await browser.WaitForAsync("td", "the watermark that its source reports");
        await CheckPageAsync("watermarks");

        await browser.ClickAsync("button", "Drain");
        await browser.ClickAsync("dialog button", "Drain job");
        await job.EndsAsync(State.Drained);
        await browser.WaitForAsync(".title .badge", "Drained");
    }

    private async Task FollowsAndCancelsAsync(SubmittedJob job)
    {
        await browser.ClickAsync(".brand");
        await browser.ClickAsync("td a", "backfill");
        await browser.WaitForAsync(".node[data-state=RUNNING]", "Upload");
        await browser.WaitForAsync(".node[data-state=DONE]", "1,234 in → 1,234 out");

        await browser.ClickAsync(".face", "Key");
        await browser.PressAsync("ArrowDown", "ArrowRight");
        await browser.WaitForAsync(Selected + "[aria-expanded=true]", "Totals");
        await browser.PressAsync("ArrowRight");
        await browser.WaitForAsync(Selected + "[aria-level='2']");
        await CheckPageAsync("running");
        await browser.PressAsync("ArrowLeft", "ArrowLeft");
        await browser.WaitForAsync(Selected + "[aria-expanded=false]", "Totals");

        // The safe answer has the focus.
        await browser.ClickAsync("button", "Cancel");
        await browser.WaitForAsync("dialog :focus", "Keep running");
        await CheckPageAsync("cancel");
        await browser.PressAsync("Enter");
        Assert.Equal(State.Running, job.State);
        await browser.ClickAsync("button", "Cancel");
        await browser.ClickAsync("dialog button", "Cancel job");
        await job.EndsAsync(State.Cancelled);
        await browser.WaitForAsync(".title .badge", "Cancelled");
    }

    /// <summary>Takes screenshots, and checks that no text became markup and that nothing went wrong.</summary>
    private async Task CheckPageAsync(string name)
    {
        await browser.TakeScreenshotsAsync(name);
        Assert.Equal(0, await browser.CountAsync("main img, main script, h1 i, td a i, #error-banner:not([hidden])"));
        Assert.Empty(browser.Errors);
    }
}
