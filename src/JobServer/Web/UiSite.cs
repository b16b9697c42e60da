using System.Text.Json;
using System.Text.Json.Serialization.Metadata;
using JobServer.Configuration;
using JobServer.Hosting;
using JobServer.Jobs;
using JobServer.Security;
using Microsoft.AspNetCore.Http;
using Microsoft.Data.Sqlite;

namespace JobServer.Web;

/// <summary>Everything on the UI's port: the probes, the front end, the JSON API and Prometheus' page.</summary>
internal sealed class UiSite(ServerHost server)
{
    private readonly UiToken _token = new(server.Settings.Get(Flags.UiToken));
    private readonly BrowserGuard _guard = new(server.Settings);
    private readonly long _started = server.Surroundings.Time.GetUtcNow().ToUnixTimeMilliseconds();

    public static string Version { get; } = typeof(UiSite).Assembly.GetName().Version!.ToString(3);

    private long Now => server.Surroundings.Time.GetUtcNow().ToUnixTimeMilliseconds();

    public async Task ServeAsync(HttpContext context)
    {
        BrowserGuard.SetHeaders(context.Response.Headers);
        try
        {
            await RouteAsync(context);
        }
        catch (HttpProblem problem)
        {
            context.Response.StatusCode = problem.Status;
            await SendAsync(context, new ErrorBody(problem.Message), ApiJson.Default.ErrorBody);
        }
        catch (SqliteException error)
        {
            context.Response.StatusCode = StatusCodes.Status500InternalServerError;
            await SendAsync(context, new ErrorBody($"The job history cannot be read: {error.Message}"), ApiJson.Default.ErrorBody);
        }
        catch (OperationCanceledException) when (context.RequestAborted.IsCancellationRequested)
        {
            // The client has left.
        }
    }

    private static Task SendAsync<T>(HttpContext context, T body, JsonTypeInfo<T> type)
    {
        context.Response.ContentType = "application/json; charset=utf-8";
        return JsonSerializer.SerializeAsync(context.Response.Body, body, type, context.RequestAborted);
    }

    private static Task SendAsync(HttpContext context, string text, string type = "text/plain; charset=utf-8")
    {
        context.Response.ContentType = type;
        return context.Response.WriteAsync(text, context.RequestAborted);
    }

    private static void Demand(HttpContext context, string method)
    {
        if (context.Request.Method != method && (method, context.Request.Method) != ("GET", "HEAD"))
        {
            context.Response.Headers.Allow = method;
            throw new HttpProblem(StatusCodes.Status405MethodNotAllowed, $"This route takes {method}.");
        }
    }

    private static HttpProblem NoRoute() => new(StatusCodes.Status404NotFound, "There is no such route. The API is under /api/v1.");

    private async Task RouteAsync(HttpContext context)
    {
        var path = context.Request.Path.Value ?? "/";
        if (path is "/healthz" or "/readyz")
        {
            Demand(context, "GET");
            var well = path == "/healthz" || !server.Jobs.IsStopping;
            context.Response.StatusCode = well ? StatusCodes.Status200OK : StatusCodes.Status503ServiceUnavailable;
            await SendAsync(context, well ? "ok\n" : "stopping\n");
            return;
        }

        _guard.CheckHost(context.Request);
        await using var file = StaticFiles.Open(path);
        if (file is not null)
        {
            Demand(context, "GET");
            await StaticFiles.SendAsync(context, file);
            return;
        }

        BrowserGuard.CheckOrigin(context.Request);
        if (!_token.Admits(context.Request))
        {
            context.Response.Headers.WWWAuthenticate = "Bearer";
            throw new HttpProblem(StatusCodes.Status401Unauthorized, $"This server demands its {Flags.UiToken}, as 'Authorization: Bearer TOKEN'.");
        }

        await RouteDataAsync(context, path.Split('/', StringSplitOptions.RemoveEmptyEntries));
    }

    private Task RouteDataAsync(HttpContext context, string[] route)
    {
        Demand(context, route is ["api", "v1", "jobs", _, "cancel" or "drain"] ? "POST" : "GET");
        return route switch
        {
            ["metrics"] => SendAsync(context, PrometheusPage.Write(server.Jobs, server.Surroundings.Time.GetUtcNow()), PrometheusText.ContentType),
            ["api", "v1", "server"] => SendAsync(context, Describe(), ApiJson.Default.ServerView),
            ["api", "v1", "jobs"] => SendAsync(context, new JobList(Now, [.. server.Jobs.List().Reverse().Select(JobViews.Brief)]), ApiJson.Default.JobList),
            ["api", "v1", "jobs", var id, .. var rest] => RouteJobAsync(context, Find(id), rest),
            _ => throw NoRoute(),
        };
    }

    private Task RouteJobAsync(HttpContext context, Job job, string[] route) => route switch
    {
        [] => SendAsync(context, JobViews.Detail(job, Now), ApiJson.Default.JobDetail),
        ["pipeline"] => SendAsync(context, PipelineViews.Of(job.Pipeline()), ApiJson.Default.PipelineView),
        ["activity"] => SendAsync(context, MetricViews.ActivityOf(job), ApiJson.Default.Activity),
        ["metrics"] => SendAsync(context, MetricViews.Of(job), ApiJson.Default.MetricList),
        ["options"] => SendAsync(context, JobViews.Options(job), ApiJson.Default.OptionList),
        ["logs"] => SendAsync(context, LogSearch.Run(job, context.Request.Query), ApiJson.Default.LogPage),
        ["cancel"] => SendAsync(context, Ask(job, job.Cancel), ApiJson.Default.JobView),
        ["drain"] => SendAsync(context, Ask(job, job.Drain), ApiJson.Default.JobView),
        _ => throw NoRoute(),
    };

    private static JobView Ask(Job job, Action request)
    {
        request();
        return JobViews.Brief(job);
    }

    private ServerView Describe()
    {
        var counts = server.Jobs.Counts();
        return new(Version, Now, _started, !server.Jobs.IsStopping, counts.Running, counts.Waiting);
    }

    private Job Find(string id) => server.Jobs.Find(id)
        ?? throw new HttpProblem(StatusCodes.Status404NotFound, $"There is no job {Texts.Shorten(id, 200)}. It may have left the history ({Flags.HistorySize}).");
}
