using System.Net;
using Grpc.Core;
using JobServer.Configuration;
using JobServer.Hosting;
using JobServer.Jobs;
using Microsoft.AspNetCore.Http;
using Microsoft.Extensions.Logging;

namespace JobServer.Api;

/// <summary>
/// Passes every call on the expansion port to the Java service of <c>--expansion-jar</c>, which also serves the artifacts
/// of what it expands.
/// </summary>
internal sealed class ExpansionProxy(string jar, ILogger logger) : IDisposable
{
    private readonly HttpMessageInvoker _client = new(new SocketsHttpHandler { UseProxy = false });
    private readonly ExpansionJava _java = new(jar, logger);

    public async Task ForwardAsync(HttpContext context)
    {
        try
        {
            var target = new UriBuilder("http", "127.0.0.1", await _java.PortAsync().WaitAsync(context.RequestAborted), context.Request.Path.ToUriComponent()).Uri;
            using var request = new HttpRequestMessage(HttpMethod.Post, target)
            {
                Version = HttpVersion.Version20,
                VersionPolicy = HttpVersionPolicy.RequestVersionExact,
                Content = new StreamContent(context.Request.Body) { Headers = { ContentType = new("application/grpc") } },
                Headers = { TE = { new("trailers") } },
            };
            foreach (var (name, values) in context.Request.Headers.Where(header => header.Key.StartsWith("grpc-", StringComparison.OrdinalIgnoreCase)))
            {
                request.Headers.TryAddWithoutValidation(name, (string?)values);
            }

            using var response = await _client.SendAsync(request, context.RequestAborted);
            context.Response.StatusCode = (int)response.StatusCode;
            context.Response.ContentType = "application/grpc";
            foreach (var (name, values) in response.Headers.NonValidated)
            {
                context.Response.Headers[name] = values.ToString();
            }

            await response.Content.CopyToAsync(context.Response.Body, context.RequestAborted);
            foreach (var (name, values) in response.TrailingHeaders.NonValidated)
            {
                context.Response.AppendTrailer(name, values.ToString());
            }
        }
        catch (Exception error) when (error is StartupException or HttpRequestException && !context.Response.HasStarted)
        {
            var problem = $"The expansion service in {jar} ({Flags.ExpansionJar}) did not answer: {error.Message}";
            logger.ExpansionFailed(problem);
            Statuses.Refuse(context.Response, StatusCode.FailedPrecondition, Texts.Shorten(problem, 2000));
        }
    }

    public void Dispose()
    {
        _java.Dispose();
        _client.Dispose();
    }
}
