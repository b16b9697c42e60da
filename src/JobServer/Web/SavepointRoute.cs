using System.Text.Json;
using JobServer.Configuration;
using JobServer.Execution.Updating;
using JobServer.Hosting;
using JobServer.Jobs;
using JobServer.Model;
using JobServer.Options;
using Microsoft.AspNetCore.Http;
using Microsoft.AspNetCore.Http.Features;

namespace JobServer.Web;

/// <summary>Serves <c>POST jobs/ID/savepoint</c> for <see cref="UiSite"/>, which has applied its guards. Any thread may call it.</summary>
internal static class SavepointRoute
{
    private const int MaxBodyBytes = 64 << 10;

    /// <summary>Returns when the savepoint is complete. If the client leaves before then, none is written.</summary>
    /// <exception cref="HttpStatusException" />
    public static async Task<SavepointView> TakeAsync(ServerHost server, Job job, HttpContext context)
    {
        if (RestoreOptions.AreFoldersDenied(server.Settings))
        {
            throw new HttpStatusException(
                StatusCodes.Status403Forbidden,
                $"This server does not allow savepoints, because it does not allow checkpoint_dir ({Flags.DenyOption}).");
        }

        var folder = await ReadFolderAsync(context);
        if (job.State != State.Running || job.RunningState is not { } state)
        {
            var what = job.State == State.Running ? "a batch job" : job.State.Name();
            throw new HttpStatusException(
                StatusCodes.Status409Conflict, $"The job {job.Id} is {what}, and only a stream that is RUNNING can take a savepoint.");
        }

        try
        {
            using var claim = server.Claims.ClaimForSavepoint(job.Id, folder);
            var bytes = await state.SaveAsync(folder, context.RequestAborted);
            return new SavepointView(job.Id, FolderAddress.Normalize(folder), bytes);
        }
        catch (FailureException e)
        {
            throw new HttpStatusException(StatusCodes.Status409Conflict, e.Message);
        }
    }

    private static async Task<string> ReadFolderAsync(HttpContext context)
    {
        context.Features.GetRequiredFeature<IHttpMaxRequestBodySizeFeature>().MaxRequestBodySize = MaxBodyBytes;
        SavepointRequest? request;
        try
        {
            request = await JsonSerializer.DeserializeAsync(context.Request.Body, ApiJson.Default.SavepointRequest, context.RequestAborted);
        }
        catch (Exception e) when (e is JsonException or BadHttpRequestException)
        {
            request = null;
        }

        if (request is not { Directory: { Length: > 0 } folder })
        {
            throw BadRequest("""The body must be JSON such as {"directory": "/var/savepoints/monday"}.""");
        }

        if (RestoreOptions.FaultOfFolder(folder) is { } fault)
        {
            throw BadRequest($"The savepoint's folder {fault}");
        }

        var isUri = folder.StartsWith("file:/", StringComparison.OrdinalIgnoreCase) || FolderAddress.LocalPath(folder) is null;
        if (!isUri && !Path.IsPathFullyQualified(folder))
        {
            throw BadRequest("The savepoint's folder must be a full path on the server's machine, or on Spark a Hadoop URI.");
        }

        return folder;
    }

    private static HttpStatusException BadRequest(string message) => new(StatusCodes.Status400BadRequest, message);
}
