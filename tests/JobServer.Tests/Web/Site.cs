using System.Net;
using System.Text.Json.Nodes;
using Google.Protobuf;
using JobServer.Model;
using JobServer.Protocol.Monitoring;
using JobServer.Protocol.Pipelines;
using JobServer.Tests.Server;

namespace JobServer.Tests.Web;

/// <summary>Requests to a test server's UI port, and things for its jobs to report.</summary>
internal static class Site
{
    private static readonly HttpClient Http = new(new SocketsHttpHandler { UseProxy = false });

    public static string Url(this TestServer server) => $"http://127.0.0.1:{server.Host.Ports.Ui!.Port}";

    /// <param name="headers">Each as <c>Name: value</c>.</param>
    public static async Task<HttpResponseMessage> SendAsync(this TestServer server, string method, string path, params string[] headers)
    {
        using var request = new HttpRequestMessage(new(method), server.Url() + path);
        foreach (var header in headers.Select(header => header.Split(": ", 2)))
        {
            Assert.True(request.Headers.TryAddWithoutValidation(header[0], header[1]));
        }

        return await Http.SendAsync(request);
    }

    public static async Task<HttpStatusCode> StatusAsync(this TestServer server, string method, string path, params string[] headers)
    {
        using var response = await server.SendAsync(method, path, headers);
        return response.StatusCode;
    }

    /// <summary>The body of a GET, which must succeed.</summary>
    public static async Task<string> TextAsync(this TestServer server, string path)
    {
        using var response = await server.SendAsync("GET", path);
        response.EnsureSuccessStatusCode();
        return await response.Content.ReadAsStringAsync();
    }

    public static async Task<JsonNode> ApiAsync(this TestServer server, string route) =>
        JsonNode.Parse(await server.TextAsync("/api/v1/" + route))!;

    /// <summary>Asserts that the JSON is the same, apart from spaces and the order of members.</summary>
    public static void AssertJson(this JsonNode? actual, string expected) =>
        Assert.True(JsonNode.DeepEquals(JsonNode.Parse(expected), actual), $"Expected {expected}, not {actual?.ToJsonString()}");

    /// <summary>One field of each object in an array, as text.</summary>
    public static string[] FieldOfEach(this JsonNode? list, string field) =>
        [.. list!.AsArray().Select(item => item![field]?.ToString() ?? "null")];

    public static ByteString Varints(params long[] numbers)
    {
        using var buffer = new ByteBuffer();
        foreach (var number in numbers)
        {
            buffer.WriteVarint(number);
        }

        return ByteString.CopyFrom(buffer.Span);
    }

    public static MonitoringInfo UserMetric(string type, ByteString payload, string name = "m") => new()
    {
        Urn = $"beam:metric:user:{type}:v1",
        Type = $"beam:metrics:{type}:v1",
        Payload = payload,
        Labels = { ["PTRANSFORM"] = "Read", ["NAMESPACE"] = "space", ["NAME"] = name },
    };

    public static MonitoringInfo SystemCounter(string name, string label, string owner, long value) => new()
    {
        Urn = $"beam:metric:{name}:v1",
        Type = "beam:metrics:sum_int64:v1",
        Payload = Varints(value),
        Labels = { [label] = owner },
    };

    /// <summary>Adds a transform whose one output has the id <c>ID.out</c>.</summary>
    /// <param name="inputs">The ids of the transforms that it reads.</param>
    public static PTransform Add(this Pipeline pipeline, string id, string name, PTransform? parent, params string[] inputs)
    {
        var transform = new PTransform
        {
            UniqueName = name,
            Inputs = { inputs.ToDictionary(input => input, input => $"{input}.out") },
            Outputs = { ["out"] = $"{id}.out" },
        };
        pipeline.Components ??= new Components();
        pipeline.Components.Transforms[id] = transform;
        pipeline.Components.Pcollections[$"{id}.out"] = new PCollection { UniqueName = $"{name}.out" };

        var siblings = parent?.Subtransforms ?? pipeline.RootTransformIds;
        siblings.Add(id);
        return transform;
    }
}
