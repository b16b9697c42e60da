using System.Net.WebSockets;
using System.Text;
using System.Text.Json;
using System.Text.Json.Nodes;
using JobServer.Testing;

namespace JobServer.Tests.Web;

/// <summary>One page of a headless Chromium, driven over the DevTools protocol. CHROMIUM names the program, if it is not on the PATH.</summary>
public sealed class Browser : IAsyncLifetime, IDisposable
{
    private static readonly string? Program = Environment.GetEnvironmentVariable("CHROMIUM") ?? (
        from folder in (Environment.GetEnvironmentVariable("PATH") ?? "").Split(Path.PathSeparator)
        from name in new[] { "chromium", "chromium-browser", "google-chrome" }
        select Path.Combine(folder, name)).FirstOrDefault(File.Exists);

    private static readonly Dictionary<string, int> KeyCodes = new() { ["Enter"] = 13, ["End"] = 35, ["Home"] = 36, ["ArrowLeft"] = 37, ["ArrowRight"] = 39, ["ArrowDown"] = 40 };

    private readonly TempFolder _profile = new();
    private readonly ClientWebSocket _socket = new() { Options = { Proxy = null } };
    private TestProcess? _process;
    private string? _session;
    private int _lastId;

    /// <summary>Uncaught errors and breaches of the content security policy, since the page was opened.</summary>
    public List<string> Complaints { get; } = [];

    public async Task InitializeAsync()
    {
        if (Program is null)
        {
            return;
        }

        _process = new(Program,
        [
            "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update", "--disable-sync",
            "--disable-dev-shm-usage", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--remote-debugging-port=0",
            $"--user-data-dir={_profile.Path}", .. Environment.IsPrivilegedProcess ? new[] { "--no-sandbox" } : [], "about:blank",
        ]);
        await _socket.ConnectAsync(new(await _process.WaitForAsync(@"DevTools listening on (ws://\S+)")), CancellationToken.None);
        var target = await CallAsync("Target.createTarget", new { url = "about:blank" });
        _session = (string?)(await CallAsync("Target.attachToTarget", new { targetId = (string?)target["targetId"], flatten = true }))["sessionId"];
        await CallAsync("Runtime.enable");
        await CallAsync("Log.enable");
        await CallAsync("Emulation.setDeviceMetricsOverride", new { width = 1360, height = 820, deviceScaleFactor = 1, mobile = false });
        await CallAsync("Emulation.setFocusEmulationEnabled", new { enabled = true });
    }

    public Task DisposeAsync() => Task.CompletedTask;

    public void Dispose()
    {
        _socket.Dispose();
        _process?.Dispose();
        _profile.Dispose();
    }

    public static void SkipIfAbsent() => Tools.Require(Program is not null, "Chromium is not installed.");

    public async Task OpenAsync(string url)
    {
        await LeaveAsync();
        Complaints.Clear();
        await CallAsync("Page.navigate", new { url });
    }

    /// <summary>Stops the page from polling a port that its server is about to give up.</summary>
    public Task LeaveAsync() => CallAsync("Page.navigate", new { url = "about:blank" });

    public async Task<JsonNode?> EvaluateAsync(string expression) => (await CallAsync("Runtime.evaluate", new { expression, returnByValue = true }))["result"]!["value"];

    /// <summary>Waits until something that can be seen matches the selector and holds the text.</summary>
    /// <returns>All of its text.</returns>
    public async Task<string> SeeAsync(string selector, string text = "")
    {
        JsonNode? seen = null;
        try
        {
            await Eventually.TrueAsync(async () => (seen = await EvaluateAsync($"{Find(selector, text)}?.textContent")) is not null);
            return (string)seen!;
        }
        catch (TimeoutException)
        {
            throw new TimeoutException($"No {selector} holds '{text}'. {string.Join('\n', Complaints)}\n{await EvaluateAsync("document.body.innerText")}");
        }
    }

    public async Task<int> CountAsync(string selector) => (int)(await EvaluateAsync($"document.querySelectorAll({JsonSerializer.Serialize(selector)}).length"))!;

    /// <summary>With the mouse, so that it misses what is covered.</summary>
    public async Task ClickAsync(string selector, string text = "")
    {
        await SeeAsync(selector, text);
        var box = (await EvaluateAsync($"(e => (e.scrollIntoView({{block: 'nearest'}}), e.getClientRects()[0].toJSON()))({Find(selector, text)})"))!;
        var (x, y) = ((double)box["x"]! + ((double)box["width"]! / 2), (double)box["y"]! + ((double)box["height"]! / 2));
        await CallAsync("Input.dispatchMouseEvent", new { type = "mousePressed", x, y, button = "left", clickCount = 1 });
        await CallAsync("Input.dispatchMouseEvent", new { type = "mouseReleased", x, y, button = "left", clickCount = 1 });
    }

    public Task TypeAsync(string text) => CallAsync("Input.insertText", new { text });

    public async Task PressAsync(params string[] keys)
    {
        foreach (var key in keys)
        {
            var windowsVirtualKeyCode = KeyCodes.GetValueOrDefault(key);
            await CallAsync("Input.dispatchKeyEvent", new { type = "keyDown", key, windowsVirtualKeyCode, text = key == "Enter" ? "\r" : "" });
            await CallAsync("Input.dispatchKeyEvent", new { type = "keyUp", key, windowsVirtualKeyCode });
        }
    }

    /// <summary>Saves the page in light and in dark, under artifacts/screenshots.</summary>
    public async Task ShootAsync(string name)
    {
        var folder = Directory.CreateDirectory(Path.Combine(Repository.Root, "artifacts", "screenshots")).FullName;
        var colours = new HashSet<string>();
        foreach (var value in new[] { "dark", "light" })
        {
            await CallAsync("Emulation.setEmulatedMedia", new { features = new[] { new { name = "prefers-color-scheme", value } } });
            colours.Add($"{await EvaluateAsync("getComputedStyle(document.body).backgroundColor")}");
            await File.WriteAllBytesAsync(Path.Combine(folder, $"{name}-{value}.png"), Convert.FromBase64String((string)(await CallAsync("Page.captureScreenshot"))["data"]!));
        }

        Assert.Equal(2, colours.Count);
    }

    private static string Find(string selector, string text) =>
        $"[...document.querySelectorAll({JsonSerializer.Serialize(selector)})].find(e => e.checkVisibility() && e.textContent.includes({JsonSerializer.Serialize(text)}))";

    private async Task<JsonNode> CallAsync(string method, object? parameters = null)
    {
        using var deadline = new CancellationTokenSource(Eventually.Deadline);
        var request = new JsonObject { ["id"] = ++_lastId, ["method"] = method, ["params"] = JsonSerializer.SerializeToNode(parameters ?? new { }) };
        if (_session is not null)
        {
            request["sessionId"] = _session;
        }

        await _socket.SendAsync(Encoding.UTF8.GetBytes(request.ToJsonString()), WebSocketMessageType.Text, true, deadline.Token);
        while (true)
        {
            await using var stream = WebSocketStream.CreateReadableMessageStream(_socket);
            var message = (await JsonNode.ParseAsync(stream, cancellationToken: deadline.Token))!;
            if ((int?)message["id"] == _lastId)
            {
                return message["result"] ?? throw new InvalidOperationException($"{method}: {message["error"]}");
            }

            if ((string?)message["method"] == "Runtime.exceptionThrown" || (string?)message["params"]?["entry"]?["source"] is "security" or "javascript")
            {
                Complaints.Add(message.ToJsonString());
            }
        }
    }
}
