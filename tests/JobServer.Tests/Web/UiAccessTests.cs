using JobServer.Testing;
using JobServer.Tests.Server;
using static System.Net.HttpStatusCode;

namespace JobServer.Tests.Web;

/// <summary>Who gets what from the UI's port: host names, origins, the token and the probes.</summary>
public sealed class UiAccessTests
{
    [Fact]
    public async Task Only_known_names_and_addresses_are_served_but_probes_take_any()
    {
        await using var server = await TestServer.StartAsync("--ui-allow-host=beam.test,*.corp.test");
        foreach (var host in new[] { "localhost:1", "LOCALHOST.", "192.0.2.7:8096", "[::1]:8096", "beam.test", "jobs.corp.test" })
        {
            Assert.Equal(OK, await server.StatusAsync("GET", "/api/v1/jobs", $"Host: {host}"));
        }

        foreach (var host in new[] { "other.test", "localhost.other.test", "127.0.0.1.other.test", "notcorp.test" })
        {
            foreach (var path in new[] { "/", "/metrics", "/api/v1/jobs" })
            {
                var response = await server.SendAsync("GET", path, $"Host: {host}");
                Assert.Equal(Forbidden, response.StatusCode);
                Assert.Contains("--ui-allow-host", await response.Content.ReadAsStringAsync());
            }

            Assert.Equal(OK, await server.StatusAsync("GET", "/healthz", $"Host: {host}"));
            Assert.Equal(OK, await server.StatusAsync("GET", "/readyz", $"Host: {host}"));
        }
    }

    [Fact]
    public async Task Another_sites_page_cannot_stop_a_job()
    {
        await using var server = await TestServer.StartAsync();
        var (id, run) = await server.StartJobAsync(Requests.Unbounded());
        string[] otherSiteHeaders =
        [
            "Origin: http://other.test",
            "Origin: null",
            "Origin: http://127.0.0.1:1",
            "Sec-Fetch-Site: cross-site",
            "Sec-Fetch-Site: same-site",
        ];
        foreach (var header in otherSiteHeaders)
        {
            Assert.Equal(Forbidden, await server.StatusAsync("POST", $"/api/v1/jobs/{id}/cancel", header));
            Assert.Equal(Forbidden, await server.StatusAsync("POST", $"/api/v1/jobs/{id}/drain", header));
        }

        var detail = await server.ApiAsync($"jobs/{id}");
        Assert.Equal("RUNNING", $"{detail["job"]!["state"]}");

        // A link from another site still opens the UI, and the UI's own page can stop the job.
        Assert.Equal(OK, await server.StatusAsync("GET", "/", "Sec-Fetch-Site: cross-site"));
        Assert.Equal(OK, await server.StatusAsync("POST", $"/api/v1/jobs/{id}/drain", $"Origin: {server.Url()}"));
        Assert.True(run.Draining);
    }

    [Fact]
    public async Task The_token_guards_all_data_and_counts_only_in_its_header()
    {
        await using var server = await TestServer.StartAsync("--ui-token=open-sesame");
        var (id, _) = await server.StartJobAsync();
        (string Method, string Path)[] guardedRequests =
        [
            ("GET", "/metrics"),
            ("GET", "/api/v1/server"),
            ("GET", $"/api/v1/jobs/{id}/logs"),
            ("POST", $"/api/v1/jobs/{id}/cancel"),
        ];
        foreach (var (method, path) in guardedRequests)
        {
            Assert.Equal(Unauthorized, await server.StatusAsync(method, path));
            Assert.Equal(Unauthorized, await server.StatusAsync(method, path + "?token=open-sesame", "Authorization: Bearer wrong"));
            Assert.Equal(OK, await server.StatusAsync(method, path, "Authorization: Bearer open-sesame", "Host: any.test"));
        }

        foreach (var path in new[] { "/", "/healthz", "/readyz" })
        {
            Assert.Equal(OK, await server.StatusAsync("GET", path));
        }

        Assert.DoesNotContain("open-sesame", server.Log.Text);
    }

    [Fact]
    public async Task Every_file_of_the_front_end_is_served_under_a_strict_policy()
    {
        await using var server = await TestServer.StartAsync();
        foreach (var file in Directory.GetFiles(Path.Combine(Repository.Root, "src", "JobServer", "Web", "Assets")))
        {
            var response = await server.SendAsync("GET", "/" + Path.GetFileName(file));
            var text = await response.Content.ReadAsStringAsync();
            Assert.Equal(await File.ReadAllTextAsync(file), text);

            // No file loads anything from elsewhere, or turns text into markup.
            Assert.DoesNotMatch(@"https?://(?!www\.w3\.org/2000/svg)|innerHTML", text);
            var policy = Assert.Single(response.Headers.GetValues("Content-Security-Policy"));
            Assert.StartsWith("default-src 'none'; script-src 'self';", policy);
        }
    }

    [Fact]
    public async Task A_stopping_server_is_alive_but_not_ready()
    {
        await using var server = await TestServer.StartAsync();
        var (_, run) = await server.StartJobAsync();
        run.IgnoresStopRequests = true;
        var stopped = server.Host.StopAsync(CancellationToken.None);

        await Eventually.TrueAsync(async () => await server.StatusAsync("GET", "/readyz") == ServiceUnavailable);
        Assert.Equal(OK, await server.StatusAsync("GET", "/healthz"));
        run.End();
        await stopped;
    }
}
