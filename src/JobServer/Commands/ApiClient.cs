using System.Net;
using System.Text.Json;
using System.Text.Json.Serialization.Metadata;
using Google.Protobuf;
using Grpc.Health.V1;
using JobServer.Configuration;
using JobServer.Web;

namespace JobServer.Commands;

/// <summary>Calls a server's JSON API. Every failure is a <see cref="CommandException"/>.</summary>
internal sealed class ApiClient(HttpMessageHandler handler, Uri address, string? token) : IDisposable
{
    private const int GrpcHeaderBytes = 5;

    private readonly HttpClient _http = new(handler) { BaseAddress = address, Timeout = TimeSpan.FromSeconds(30) };

    /// <summary>If false, the address is that of the Job API, and only <see cref="CheckReadyAsync"/> works.</summary>
    public bool HasUi { get; init; } = true;

    public Task<JobList> JobsAsync() => CallAsync(HttpMethod.Get, "jobs", ApiJson.Default.JobList);

    public Task<JobDetail> JobAsync(string id) => CallAsync(HttpMethod.Get, Route(id), ApiJson.Default.JobDetail);

    public Task<LogPage> LogsAsync(string id, string query) => CallAsync(HttpMethod.Get, $"{Route(id)}/logs?{query}", ApiJson.Default.LogPage);

    /// <param name="action">cancel or drain.</param>
    public Task<JobView> AskAsync(string id, string action) => CallAsync(HttpMethod.Post, $"{Route(id)}/{action}", ApiJson.Default.JobView);

    public async Task CheckReadyAsync()
    {
        // An empty gRPC request asks about the server as a whole.
        using var request = HasUi ? new HttpRequestMessage(HttpMethod.Get, "readyz") : new(HttpMethod.Post, $"{Health.Descriptor.FullName}/Check")
        {
            Version = HttpVersion.Version20,
            VersionPolicy = HttpVersionPolicy.RequestVersionExact,
            Content = new ByteArrayContent(new byte[GrpcHeaderBytes]) { Headers = { ContentType = new("application/grpc") } },
        };
        var (status, body) = await SendAsync(request);
        var serving = HasUi ? "ok\n"u8.ToArray() : new HealthCheckResponse { Status = HealthCheckResponse.Types.ServingStatus.Serving }.ToByteArray();
        if (status != HttpStatusCode.OK || !body.Skip(HasUi ? 0 : GrpcHeaderBytes).SequenceEqual(serving))
        {
            throw new CommandException(
                status == HttpStatusCode.ServiceUnavailable ? $"The server at {address} is stopping."
                : status == HttpStatusCode.OK ? $"The server at {address} is not serving."
                : Refusal(status, body));
        }
    }

    public void Dispose() => _http.Dispose();

    private static string Route(string id) => "jobs/" + Uri.EscapeDataString(id);

    private static T? Parse<T>(byte[] body, JsonTypeInfo<T> type)
        where T : class
    {
        try
        {
            return JsonSerializer.Deserialize(body, type);
        }
        catch (JsonException)
        {
            return null;
        }
    }

    private async Task<T> CallAsync<T>(HttpMethod method, string route, JsonTypeInfo<T> type)
        where T : class
    {
        if (!HasUi)
        {
            throw new CommandException($"This command needs the web UI's port, which {Flags.UiPort} turns off.");
        }

        using var request = new HttpRequestMessage(method, "api/v1/" + route);
        if (token is not null)
        {
            request.Headers.Authorization = token.All(letter => letter is >= ' ' and <= '~') ? new("Bearer", token) : throw new CommandException("A token must be printable ASCII.");
        }

        var (status, body) = await SendAsync(request);
        return (status == HttpStatusCode.OK ? Parse(body, type) : null) ?? throw new CommandException(Refusal(status, body));
    }

    private string Refusal(HttpStatusCode status, byte[] body) =>
        status == HttpStatusCode.Unauthorized ? $"The server {(token is null ? "demands a token" : "refused the token")}. Set {Flags.UiToken.Variable}."
        : Parse(body, ApiJson.Default.ErrorBody)?.Error
        ?? (status == HttpStatusCode.Forbidden ? $"{address} refused this client. See the server's {Flags.AllowFrom}."
            : $"{address} did not answer as a job server's web UI does (HTTP {(int)status}). Give the UI's port, which is 8096 by default, and not the job port.");

    private async Task<(HttpStatusCode Status, byte[] Body)> SendAsync(HttpRequestMessage request)
    {
        try
        {
            using var response = await _http.SendAsync(request);
            return (response.StatusCode, await response.Content.ReadAsByteArrayAsync());
        }
        catch (HttpRequestException error)
        {
            var advice = error.HttpRequestError == HttpRequestError.SecureConnectionError ? "See --ca-cert and --client-cert." : "Start it, or name its web UI with --server.";
            throw new CommandException($"Cannot reach a job server at {address}: {error.GetBaseException().Message.TrimEnd('.')}. {advice}");
        }
        catch (TaskCanceledException)
        {
            throw new CommandException($"The server at {address} did not answer within {_http.Timeout.TotalSeconds} s.");
        }
    }
}
