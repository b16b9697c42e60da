using System.Text.Json.Nodes;
using JobServer.Testing;
using Microsoft.AspNetCore.Builder;
using Microsoft.AspNetCore.Hosting;
using Microsoft.AspNetCore.Http;
using Microsoft.Extensions.Logging;

namespace JobServer.Spark.Tests.Support;

/// <summary>As much of a standalone master's REST API as Python's SDK uses. It runs one driver, with <c>spark-submit</c>.</summary>
internal sealed class RestMaster : IAsyncDisposable
{
    private readonly WebApplication web;

    public RestMaster()
    {
        var builder = WebApplication.CreateSlimBuilder();
        builder.Logging.ClearProviders();
        builder.WebHost.UseUrls("http://127.0.0.1:0");
        web = builder.Build();
        web.Run(async http =>
        {
            var (status, body) = http.Request.Path.Value switch
            {
                "/v1/submissions/create" => (200, Create((await JsonNode.ParseAsync(http.Request.Body))!)),
                "/v1/submissions/status/driver-1" => (200, $$"""{"driverState": "{{State}}"}"""),
                _ => (400, """{"serverSparkVersion": "3.5.0"}"""),
            };
            http.Response.StatusCode = status;
            await http.Response.WriteAsync(body);
        });
    }

    public ChildProcess? Driver { get; private set; }

    private string State => !Driver!.Process.HasExited ? "RUNNING" : Driver.Process.ExitCode == 0 ? "FINISHED" : "FAILED";

    /// <returns>Its address.</returns>
    public async Task<string> StartAsync()
    {
        await web.StartAsync();
        return web.Urls.Single();
    }

    public async ValueTask DisposeAsync()
    {
        Driver?.Dispose();
        await web.DisposeAsync();
    }

    private string Create(JsonNode request)
    {
        var jar = (string)request["appResource"]!;
        Driver = new ChildProcess(TestSpark.Submit, [
            "--master", TestSpark.Master, "--class", (string)request["mainClass"]!, "--name", (string)request["sparkProperties"]!["spark.app.name"]!, jar]);
        return """{"submissionId": "driver-1"}""";
    }
}
