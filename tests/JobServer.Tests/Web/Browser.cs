using System.Net.WebSockets;
using System.Text;
using System.Text.Json;
using System.Text.Json.Nodes;
using JobServer.Testing;

namespace JobServer.Tests.Web;

/// <summary>
/// One page of a headless Chromium, driven over the DevTools protocol by <see cref="BrowserTests"/>. Only one call may be under way at
/// a time. The variable CHROMIUM names the program, if it is not on the PATH.
/// </summary>
public sealed class Browser : IAsyncLifetime, IDisposable
{
    private static readonly string? Program = Environment.GetEnvironmentVariable("CHROMIUM") ?? FindOnPath();

    // Chromium needs a key's code, and not only its name, to do what the key does by default.
    private static readonly Dictionary<string, int> KeyCodes = new()
    {
        ["Enter"] = 13,
        ["End"] = 35,
        ["Home"] = 36,
        ["ArrowLeft"] = 37,
        ["ArrowRight"] = 39,
        ["ArrowDown"] = 40,
    };

    private readonly TempFolder _profile = new();
    private readonly ClientWebSocket _socket = new() { Options = { Proxy = null } };
    private TestProcess? _process;
    private string? _session;
    private int _lastId;

    /// <summary>Uncaught errors and breaches of the content security policy, since the page was opened.</summary>
    public List<string> Errors { get; } = [];

    public async Task InitializeAsync()
    {
        if (Program is null)
        {
            return;
        }

        _process = new TestProcess(Program, [.. Arguments()]);
        var address = await _process.WaitForAsync(@"DevTools listening on (ws://\S+)");
        await _socket.ConnectAsync(new Uri(address), CancellationToken.None);

        var target = await CallAsync("Target.createTarget", new { url = "about:blank" });
        var attached = await CallAsync("Target.attachToTarget", new { targetId = (string?)target["targetId"], flatten = true });
        _session = (string?)attached["sessionId"];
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
        Errors.Clear();
        await CallAsync("Page.navigate", new { url });
    }

    /// <summary>Stops the page from polling a port that its server is about to give up.</summary>
    public Task LeaveAsync() => CallAsync("Page.navigate", new { url = "about:blank" });

    public async Task<JsonNode?> EvaluateAsync(string expression)
    {
        var answer = await CallAsync("Runtime.evaluate", new { expression, returnByValue = true });
        return answer["result"]!["value"];
    }

    /// <summary>Waits until a visible element matches the selector and holds the text.</summary>
    /// <returns>All of its text.</returns>
    public async Task<string> WaitForAsync(string selector, string text = "")
    {
        JsonNode? content = null;
        try
        {
            await Eventually.TrueAsync(async () =>
            {
                content = await EvaluateAsync($"{FindExpression(selector, text)}?.textContent");
                return content is not null;
            });
            return (string)content!;
        }
        catch (TimeoutException)
        {
            var pageText = await EvaluateAsync("document.body.innerText");
            throw new TimeoutException($"No {selector} holds '{text}'. {string.Join('\n', Errors)}\n{pageText}");
        }
    }

    public async Task<int> CountAsync(string selector)
    {
        var count = await EvaluateAsync($"document.querySelectorAll({JsonSerializer.Serialize(selector)}).length");
        return (int)count!;
    }

    /// <summary>Clicks with the mouse, and not from a script, so that it misses an element that is covered.</summary>
    public async Task ClickAsync(string selector, string text = "")
    {
        await WaitForAsync(selector, text);
        var box = await EvaluateAsync($$"""
            (() => {
              const element = {{FindExpression(selector, text)}};
              element.scrollIntoView({ block: "nearest" });
              return element.getClientRects()[0].toJSON();
            })()
            """);
        var x = (double)box!["x"]! + ((double)box["width"]! / 2);
        var y = (double)box["y"]! + ((double)box["height"]! / 2);
        await CallAsync("Input.dispatchMouseEvent", new { type = "mousePressed", x, y, button = "left", clickCount = 1 });
        await CallAsync("Input.dispatchMouseEvent", new { type = "mouseReleased", x, y, button = "left", clickCount = 1 });
    }

    public Task TypeAsync(string text) => CallAsync("Input.insertText", new { text });

    public async Task PressAsync(params string[] keys)
    {
        foreach (var key in keys)
        {
            var windowsVirtualKeyCode = KeyCodes.GetValueOrDefault(key);
            var text = key == "Enter" ? "\r" : "";
            await CallAsync("Input.dispatchKeyEvent", new { type = "keyDown", key, windowsVirtualKeyCode, text });
            await CallAsync("Input.dispatchKeyEvent", new { type = "keyUp", key, windowsVirtualKeyCode });
        }
    }

    /// <summary>Saves the page in light and in dark, under artifacts/screenshots, and asserts that the two differ.</summary>
    public async Task TakeScreenshotsAsync(string name)
    {
        var folder = Directory.CreateDirectory(Path.Combine(Repository.Root, "artifacts", "screenshots")).FullName;
        var backgrounds = new HashSet<string>();
        foreach (var scheme in new[] { "dark", "light" })
        {
            var feature = new { name = "prefers-color-scheme", value = scheme };
            await CallAsync("Emulation.setEmulatedMedia", new { features = new[] { feature } });
            backgrounds.Add($"{await EvaluateAsync("getComputedStyle(document.body).backgroundColor")}");

            var screenshot = await CallAsync("Page.captureScreenshot");
            var png = Convert.FromBase64String((string)screenshot["data"]!);
            await File.WriteAllBytesAsync(Path.Combine(folder, $"{name}-{scheme}.png"), png);
        }

        Assert.Equal(2, backgrounds.Count);
    }

    private static string? FindOnPath()
    {
        string[] names = ["chromium", "chromium-browser", "google-chrome"];
        var folders = (Environment.GetEnvironmentVariable("PATH") ?? "").Split(Path.PathSeparator);
        var candidates = folders.SelectMany(folder => names.Select(name => Path.Combine(folder, name)));
        return candidates.FirstOrDefault(File.Exists);
    }

    /// <summary>JavaScript for the first visible element that matches the selector and holds the text.</summary>
    private static string FindExpression(string selector, string text) =>
        $"[...document.querySelectorAll({JsonSerializer.Serialize(selector)})]"
        + $".find(element => element.checkVisibility() && element.textContent.includes({JsonSerializer.Serialize(text)}))";

    private static bool IsPageError(JsonNode message)
    {
        var isUncaught = (string?)message["method"] == "Runtime.exceptionThrown";
        var logSource = (string?)message["params"]?["entry"]?["source"];
        return isUncaught || logSource is "security" or "javascript";
    }

    private List<string> Arguments()
    {
        List<string> arguments =
        [
            "--headless",
            "--disable-gpu",
            "--disable-dev-shm-usage",
            "--no-first-run",
            "--remote-debugging-port=0",
            $"--user-data-dir={_profile.Path}",

            // The browser reaches nothing but the test's own server.
            "--disable-quic",
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ];

        // Chromium refuses to start as root with its sandbox on.
        if (Environment.IsPrivilegedProcess)
        {
            arguments.Add("--no-sandbox");
        }

        arguments.Add("about:blank");
        return arguments;
    }

    /// <summary>Sends a command and waits for its answer. Events come on the same socket, and errors among them are kept.</summary>
    private async Task<JsonNode> CallAsync(string method, object? parameters = null)
    {
        using var deadline = new CancellationTokenSource(Eventually.Deadline);
        _lastId++;
        var request = new JsonObject
        {
            ["id"] = _lastId,
            ["method"] = method,
            ["params"] = JsonSerializer.SerializeToNode(parameters ?? new { }),
        };
        if (_session is not null)
        {
            request["sessionId"] = _session;
        }

        var bytes = Encoding.UTF8.GetBytes(request.ToJsonString());
        await _socket.SendAsync(bytes, WebSocketMessageType.Text, endOfMessage: true, deadline.Token);

        var answer = await ReceiveAnswerAsync(deadline.Token);
        if (answer["result"] is not { } result)
        {
            throw new InvalidOperationException($"{method}: {answer["error"]}");
        }

        return result;
    }

    private async Task<JsonNode> ReceiveAnswerAsync(CancellationToken cancel)
    {
        while (true)
        {
            await using var stream = WebSocketStream.CreateReadableMessageStream(_socket);
            var message = (await JsonNode.ParseAsync(stream, cancellationToken: cancel))!;
            if ((int?)message["id"] == _lastId)
            {
                return message;
            }

            if (IsPageError(message))
            {
                Errors.Add(message.ToJsonString());
            }
        }
    }
}
