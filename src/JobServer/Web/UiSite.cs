using System.Text.Json;
using System.Text.Json.Serialization.Metadata;
using JobServer.Configuration;
using JobServer.Hosting;
using JobServer.Jobs;
using JobServer.Security;
using Microsoft.AspNetCore.Http;
using Microsoft.Data.Sqlite;

namespace JobServer.Web;

/// <summary>
/// Serves everything on the UI's port: the probes, the front end, the JSON API and Prometheus' page. Kestrel calls it for many
/// requests at once, and it keeps nothing between them.
/// </summary>
internal sealed class UiSite(ServerHost server)
{
    private readonly UiToken _token = new(server.Settings.Get(Flags.UiToken));
    private readonly BrowserGuard _guard = new(server.Settings);
    private readonly long _started = server.Dependencies.Time.GetUtcNow().ToUnixTimeMilliseconds();

    public static string Version { get; } = typeof(UiSite).Assembly.GetName().Version!.ToString(3);

    private long Now => server.Dependencies.Time.GetUtcNow().ToUnixTimeMilliseconds();

    public async Task ServeAsync(HttpContext context)
    {
        BrowserGuard.SetHeaders(context.Response.Headers);
        try
        {
            await RouteAsync(context);
        }
        catch (HttpStatusException e)
        {
            context.Response.StatusCode = e.Status;
            await SendJsonAsync(context, new ErrorBody(e.Message), ApiJson.Default.ErrorBody);
        }
        catch (SqliteException e)
        {
            context.Response.StatusCode = StatusCodes.Status500InternalServerError;
            await SendJsonAsync(context, new ErrorBody($"The job history cannot be read: {e.Message}"), ApiJson.Default.ErrorBody);
        }
        catch (OperationCanceledException) when (context.RequestAborted.IsCancellationRequested)
        {
            // The client has left.
        }
    }

    private static Task SendJsonAsync<T>(HttpContext context, T body, JsonTypeInfo<T> type)
    {
        context.Response.ContentType = "application/json; charset=utf-8";
        return JsonSerializer.SerializeAsync(context.Response.Body, body, type, context.RequestAborted);
    }

    private static Task SendTextAsync(HttpContext context, string text, string type = "text/plain; charset=utf-8")
    {
        context.Response.ContentType = type;
        return context.Response.WriteAsync(text, context.RequestAborted);
    }

    /// <summary>A route that takes GET also takes HEAD.</summary>
    private static void RequireMethod(HttpContext context, string method)
    {
        var actual = context.Request.Method;
        if (actual == method || (method == "GET" && actual == "HEAD"))
        {
            return;
        }

        context.Response.Headers.Allow = method;
        throw new HttpStatusException(StatusCodes.Status405MethodNotAllowed, $"This route takes {method}.");
    }

    private static HttpStatusException NoRoute() =>
        new(StatusCodes.Status404NotFound, "There is no such route. The API is under /api/v1.");

    /// <summary>The checks grow stricter with what a request can learn, so their order matters.</summary>
    private async Task RouteAsync(HttpContext context)
    {
        // 1. Probes are open to all, since a load balancer may use any host name and has no token.
        var path = context.Request.Path.Value ?? "/";
        if (path is "/healthz" or "/readyz")
        {
            await ServeProbeAsync(context, path);
            return;
        }

        // 2. The front end needs only a known host name, so that a link from another site works and the sign-in page loads.
        _guard.CheckHost(context.Request);
        await using var file = StaticFiles.Open(path);
        if (file is not null)
        {
            RequireMethod(context, "GET");
            await StaticFiles.SendAsync(context, file);
            return;
        }

        // 3. Data needs the same origin and the token too.
        BrowserGuard.CheckOrigin(context.Request);
        if (!_token.Admits(context.Request))
        {
            context.Response.Headers.WWWAuthenticate = "Bearer";
            throw new HttpStatusException(
                StatusCodes.Status401Unauthorized, $"This server demands its {Flags.UiToken}, as 'Authorization: Bearer TOKEN'.");
        }

        await RouteDataAsync(context, path.Split('/', StringSplitOptions.RemoveEmptyEntries));
    }

    /// <summary>A server that is stopping is still alive, but no longer ready.</summary>
    private Task ServeProbeAsync(HttpContext context, string path)
    {
        RequireMethod(context, "GET");
        if (path == "/readyz" && server.Jobs.IsStopping)
        {
            context.Response.StatusCode = StatusCodes.Status503ServiceUnavailable;
            return SendTextAsync(context, "stopping\n");
        }

        return SendTextAsync(context, "ok\n");
    }

    private Task RouteDataAsync(HttpContext context, string[] route)
    {
        var actsOnJob = route is ["api", "v1", "jobs", _, "cancel" or "drain" or "savepoint"];
        RequireMethod(context, actsOnJob ? "POST" : "GET");
        switch (route)
        {
            case ["metrics"]:
                var page = PrometheusPage.Write(server.Jobs, server.Dependencies.Time.GetUtcNow());
                return SendTextAsync(context, page, PrometheusText.ContentType);
            case ["api", "v1", "server"]:
                return SendJsonAsync(context, DescribeServer(), ApiJson.Default.ServerView);
            case ["api", "v1", "jobs"]:
                return SendJsonAsync(context, ListJobs(), ApiJson.Default.JobList);
            case ["api", "v1", "jobs", var id, .. var rest]:
                return RouteJobAsync(context, FindJob(id), rest);
            default:
                throw NoRoute();
        }
    }

    private Task RouteJobAsync(HttpContext context, Job job, string[] route)
    {
        switch (route)
        {
            case []:
                return SendJsonAsync(context, JobViews.Detail(job, Now), ApiJson.Default.JobDetail);
            case ["pipeline"]:
                return SendJsonAsync(context, PipelineViews.Of(job.Pipeline()), ApiJson.Default.PipelineView);
            case ["activity"]:
                return SendJsonAsync(context, MetricViews.ActivityOf(job), ApiJson.Default.Activity);
            case ["metrics"]:
                return SendJsonAsync(context, MetricViews.Of(job), ApiJson.Default.MetricList);
            case ["options"]:
                return SendJsonAsync(context, JobViews.Options(job), ApiJson.Default.OptionList);
            case ["logs"]:
                return SendJsonAsync(context, LogSearch.Run(job, context.Request.Query), ApiJson.Default.LogPage);
            case ["cancel"]:
                job.Cancel();
                return SendJsonAsync(context, JobViews.Brief(job), ApiJson.Default.JobView);
            case ["drain"]:
                job.Drain();
                return SendJsonAsync(context, JobViews.Brief(job), ApiJson.Default.JobView);
            case ["savepoint"]:
                return TakeSavepointAsync(context, job);
            default:
                throw NoRoute();
        }
    }

    private async Task TakeSavepointAsync(HttpContext context, Job job)
    {
        var savepoint = await SavepointRoute.TakeAsync(server, job, context);
        await SendJsonAsync(context, savepoint, ApiJson.Default.SavepointView);
    }

    private ServerView DescribeServer()
    {
        var counts = server.Jobs.Counts();
        return new ServerView(Version, Now, _started, Ready: !server.Jobs.IsStopping, counts.Running, counts.Waiting);
    }

    private JobList ListJobs()
    {
        var newestFirst = server.Jobs.List().Reverse();
        return new JobList(Now, [.. newestFirst.Select(JobViews.Brief)]);
    }

    private Job FindJob(string id)
    {
        const int MaxShownIdLength = 200;
        if (server.Jobs.Find(id) is not { } job)
        {
            var shownId = LongText.Shorten(id, MaxShownIdLength);
            throw new HttpStatusException(
                StatusCodes.Status404NotFound, $"There is no job {shownId}. It may have left the history ({Flags.HistorySize}).");
        }

        return job;
    }
}
