using System.Net;
using System.Net.Http.Headers;
using System.Text.Json;
using System.Text.Json.Serialization.Metadata;
using Google.Protobuf;
using Grpc.Health.V1;
using JobServer.Configuration;
using JobServer.Web;

namespace JobServer.Commands;

/// <summary>Calls a server's JSON API for <see cref="JobCommands"/>. Every failure is a <see cref="CommandException"/>.</summary>
internal sealed class ApiClient(HttpMessageHandler handler, Uri address, string? token) : IDisposable
{
    // Each gRPC message starts with a byte that says whether it is compressed, and four that give its length.
    private const int GrpcHeaderBytes = 5;

    private static readonly TimeSpan DefaultTimeout = TimeSpan.FromSeconds(30);

    private readonly HttpClient _http = new(handler) { BaseAddress = address, Timeout = Timeout.InfiniteTimeSpan };

    /// <summary>If false, the address is that of the Job API, and only <see cref="CheckReadyAsync"/> works.</summary>
    public bool HasUi { get; init; } = true;

    public Task<JobList> ListJobsAsync() => CallAsync(HttpMethod.Get, "jobs", ApiJson.Default.JobList);

    public Task<JobDetail> GetJobAsync(string id) => CallAsync(HttpMethod.Get, JobRoute(id), ApiJson.Default.JobDetail);

    public Task<LogPage> GetLogsAsync(string id, string query) =>
        CallAsync(HttpMethod.Get, $"{JobRoute(id)}/logs?{query}", ApiJson.Default.LogPage);

    /// <param name="action">cancel or drain.</param>
    public Task<JobView> StopJobAsync(string id, string action) =>
        CallAsync(HttpMethod.Post, $"{JobRoute(id)}/{action}", ApiJson.Default.JobView);

    /// <summary>Waits without limit, since the time depends on the job's round and on the size of its state.</summary>
    public Task<SavepointView> TakeSavepointAsync(string id, string folder)
    {
        var body = JsonSerializer.SerializeToUtf8Bytes(new SavepointRequest(folder), ApiJson.Default.SavepointRequest);
        var content = new ByteArrayContent(body) { Headers = { ContentType = new("application/json") } };
        return CallAsync(HttpMethod.Post, $"{JobRoute(id)}/savepoint", ApiJson.Default.SavepointView, content, Timeout.InfiniteTimeSpan);
    }

    /// <summary>Returns if the server takes jobs, and throws if it does not.</summary>
    public async Task CheckReadyAsync()
    {
        using var request = HasUi ? new HttpRequestMessage(HttpMethod.Get, "readyz") : GrpcHealthRequest();
        var (status, body) = await SendAsync(request, DefaultTimeout);
        if (status == HttpStatusCode.ServiceUnavailable)
        {
            throw new CommandException($"The server at {address} is stopping.");
        }

        if (status != HttpStatusCode.OK)
        {
            throw new CommandException(DescribeRefusal(status, body));
        }

        var isServing = HasUi ? "ok\n"u8.SequenceEqual(body) : IsGrpcServing(body);
        if (!isServing)
        {
            throw new CommandException($"The server at {address} is not serving.");
        }
    }

    public void Dispose() => _http.Dispose();

    private static string JobRoute(string id) => "jobs/" + Uri.EscapeDataString(id);

    /// <summary>
    /// A call of gRPC's health service, made as plain HTTP/2 so that it shares this client's TLS settings and error messages.
    /// A header of zeros is an empty message, which asks about the server as a whole.
    /// </summary>
    private static HttpRequestMessage GrpcHealthRequest() => new(HttpMethod.Post, $"{Health.Descriptor.FullName}/Check")
    {
        Version = HttpVersion.Version20,
        VersionPolicy = HttpVersionPolicy.RequestVersionExact,
        Content = new ByteArrayContent(new byte[GrpcHeaderBytes]) { Headers = { ContentType = new("application/grpc") } },
    };

    private static bool IsGrpcServing(byte[] body)
    {
        var serving = new HealthCheckResponse { Status = HealthCheckResponse.Types.ServingStatus.Serving };
        return body.Skip(GrpcHeaderBytes).SequenceEqual(serving.ToByteArray());
    }

    /// <returns>Null if the body is not such JSON, as when another program listens on the port.</returns>
    private static T? TryParse<T>(byte[] body, JsonTypeInfo<T> type)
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

    private static AuthenticationHeaderValue BearerHeader(string token)
    {
        if (token.AsSpan().ContainsAnyExceptInRange(' ', '~'))
        {
            throw new CommandException("A token must be printable ASCII.");
        }

        return new AuthenticationHeaderValue("Bearer", token);
    }

    private async Task<T> CallAsync<T>(
        HttpMethod method, string route, JsonTypeInfo<T> type, HttpContent? content = null, TimeSpan? timeout = null)
        where T : class
    {
        if (!HasUi)
        {
            throw new CommandException($"This command needs the web UI's port, which {Flags.UiPort} turns off.");
        }

        using var request = new HttpRequestMessage(method, "api/v1/" + route) { Content = content };
        if (token is not null)
        {
            request.Headers.Authorization = BearerHeader(token);
        }

        var (status, body) = await SendAsync(request, timeout ?? DefaultTimeout);
        if (status == HttpStatusCode.OK && TryParse(body, type) is { } answer)
        {
            return answer;
        }

        throw new CommandException(DescribeRefusal(status, body));
    }

    private string DescribeRefusal(HttpStatusCode status, byte[] body)
    {
        if (status == HttpStatusCode.Unauthorized)
        {
            var problem = token is null ? "demands a token" : "refused the token";
            return $"The server {problem}. Set {Flags.UiToken.Variable}.";
        }

        if (TryParse(body, ApiJson.Default.ErrorBody) is { } errorBody)
        {
            return errorBody.Error;
        }

        if (status == HttpStatusCode.Forbidden)
        {
            return $"{address} refused this client. See the server's {Flags.AllowFrom}.";
        }

        return $"{address} did not answer as a job server's web UI does (HTTP {(int)status}). "
            + "Give the UI's port, which is 8096 by default, and not the job port.";
    }

    private async Task<(HttpStatusCode Status, byte[] Body)> SendAsync(HttpRequestMessage request, TimeSpan timeout)
    {
        using var deadline = new CancellationTokenSource(timeout);
        try
        {
            using var response = await _http.SendAsync(request, deadline.Token);
            return (response.StatusCode, await response.Content.ReadAsByteArrayAsync(deadline.Token));
        }
        catch (HttpRequestException e)
        {
            var cause = e.GetBaseException().Message.TrimEnd('.');
            var advice = e.HttpRequestError == HttpRequestError.SecureConnectionError
                ? "See --ca-cert and --client-cert."
                : "Start it, or name its web UI with --server.";
            throw new CommandException($"Cannot reach a job server at {address}: {cause}. {advice}");
        }
        catch (OperationCanceledException)
        {
            throw new CommandException($"The server at {address} did not answer within {timeout.TotalSeconds} s.");
        }
    }
}
