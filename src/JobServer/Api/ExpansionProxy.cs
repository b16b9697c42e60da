using System.Net;
using Grpc.Core;
using JobServer.Configuration;
using JobServer.Hosting;
using JobServer.Jobs;
using Microsoft.AspNetCore.Http;
using Microsoft.Extensions.Logging;

namespace JobServer.Api;

/// <summary>
/// Passes every call on the expansion port to the Java service of <c>--expansion-jar</c>. It forwards HTTP/2 requests without
/// parsing them, because that service also serves the artifacts of the transforms that it expands.
/// </summary>
internal sealed class ExpansionProxy(string jar, ILogger logger) : IDisposable
{
    private const string GrpcContentType = "application/grpc";
    private const int MaxErrorLength = 2000;

    private readonly HttpMessageInvoker _client = new(new SocketsHttpHandler { UseProxy = false });
    private readonly ExpansionServiceProcess _service = new(jar, logger);

    public async Task ForwardAsync(HttpContext context)
    {
        try
        {
            var port = await _service.GetPortAsync().WaitAsync(context.RequestAborted);
            using var request = CopyRequest(context.Request, port);
            using var response = await _client.SendAsync(request, context.RequestAborted);
            await CopyResponseAsync(response, context.Response, context.RequestAborted);
        }
        catch (Exception e) when (e is StartupException or HttpRequestException && !context.Response.HasStarted)
        {
            var problem = $"The expansion service in {jar} ({Flags.ExpansionJar}) did not answer: {e.Message}";
            logger.ExpansionFailed(problem);
            ApiErrors.WriteTo(context.Response, StatusCode.FailedPrecondition, LongText.Shorten(problem, MaxErrorLength));
        }
    }

    public void Dispose()
    {
        _service.Dispose();
        _client.Dispose();
    }

    private static HttpRequestMessage CopyRequest(HttpRequest original, int port)
    {
        var target = new UriBuilder("http", "127.0.0.1", port, original.Path.ToUriComponent());
        var request = new HttpRequestMessage(HttpMethod.Post, target.Uri)
        {
            Version = HttpVersion.Version20,
            VersionPolicy = HttpVersionPolicy.RequestVersionExact,
            Content = new StreamContent(original.Body) { Headers = { ContentType = new(GrpcContentType) } },
            Headers = { TE = { new("trailers") } },
        };
        foreach (var (name, values) in original.Headers)
        {
            if (name.StartsWith("grpc-", StringComparison.OrdinalIgnoreCase))
            {
                request.Headers.TryAddWithoutValidation(name, (string?)values);
            }
        }

        return request;
    }

    private static async Task CopyResponseAsync(HttpResponseMessage original, HttpResponse response, CancellationToken cancel)
    {
        response.StatusCode = (int)original.StatusCode;
        response.ContentType = GrpcContentType;
        foreach (var (name, values) in original.Headers.NonValidated)
        {
            response.Headers[name] = values.ToString();
        }

        await original.Content.CopyToAsync(response.Body, cancel);

        // The trailers, which carry the call's status, arrive only after the body.
        foreach (var (name, values) in original.TrailingHeaders.NonValidated)
        {
            response.AppendTrailer(name, values.ToString());
        }
    }
}
