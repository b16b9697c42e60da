using System.Text.Json;
using System.Text.RegularExpressions;

namespace JobServer.Harness.Environments;

/// <summary>
/// Collects the proxy variables that may reach a container, for <see cref="DockerLauncher"/>. Podman passes on the worker's, Docker
/// takes them from its config.json, and the operator's run options and the image may set more.
/// </summary>
internal sealed partial class ContainerProxyVariables
{
    private const string EnvFileOption = "--env-file";

    /// <summary>The variable that each proxy setting of Docker's config.json stands for.</summary>
    private static readonly Dictionary<string, string> DockerConfigKeys = new()
    {
        ["httpProxy"] = "http_proxy",
        ["httpsProxy"] = "https_proxy",
        ["noProxy"] = "no_proxy",
    };

    private readonly Func<string, string?> _workerVariable;
    private readonly List<(string Name, string Value)> _assignments = [];

    public ContainerProxyVariables(Func<string, string?> workerVariable, IReadOnlyList<string> runOptions)
    {
        _workerVariable = workerVariable;
        ReadDockerConfig();
        ReadRunOptions(runOptions);
    }

    /// <summary>Takes <c>NAME=value</c>, alone or as an option of <c>docker run</c>, and ignores any other text.</summary>
    public void Add(string text)
    {
        var match = Assignment().Match(text);
        if (match.Success)
        {
            _assignments.Add((match.Groups["name"].Value, match.Groups["value"].Value));
        }
    }

    /// <returns>All the values that any source gives the variable, joined with commas, or null if there are none.</returns>
    public string? Get(string name)
    {
        List<string?> values = [_workerVariable(name)];
        foreach (var assignment in _assignments)
        {
            if (assignment.Name == name)
            {
                values.Add(assignment.Value);
            }
        }

        values.RemoveAll(string.IsNullOrEmpty);
        return values.Count > 0 ? string.Join(',', values.Distinct()) : null;
    }

    [GeneratedRegex(@"^(--env=|-e=?)?(?<name>\w+_(proxy|PROXY))=(?<value>.*)")]
    private static partial Regex Assignment();

    private void ReadRunOptions(IReadOnlyList<string> options)
    {
        var previous = "";
        foreach (var option in options)
        {
            if (option.Split('=', 2) is [EnvFileOption, var file])
            {
                ReadVariableFile(file);
            }
            else if (previous == EnvFileOption)
            {
                ReadVariableFile(option);
            }
            else
            {
                Add(option);
            }

            previous = option;
        }
    }

    private void ReadVariableFile(string path)
    {
        try
        {
            foreach (var line in File.ReadLines(path))
            {
                Add(line.TrimStart());
            }
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException or ArgumentException)
        {
            // docker run will report a file that it cannot read.
        }
    }

    private string? DockerConfigFolder()
    {
        if (_workerVariable("DOCKER_CONFIG") is { } folder)
        {
            return folder;
        }

        var home = _workerVariable("HOME") ?? _workerVariable("USERPROFILE");
        return home is null ? null : Path.Combine(home, ".docker");
    }

    private void ReadDockerConfig()
    {
        var folder = DockerConfigFolder();
        if (folder is null)
        {
            return;
        }

        try
        {
            using var config = JsonDocument.Parse(File.ReadAllText(Path.Combine(folder, "config.json")));
            if (config.RootElement.TryGetProperty("proxies", out var proxies))
            {
                // There is an entry for each daemon, and one named default.
                foreach (var setting in proxies.EnumerateObject().SelectMany(daemon => daemon.Value.EnumerateObject()))
                {
                    AddDockerSetting(setting);
                }
            }
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException or JsonException or InvalidOperationException)
        {
            // Docker takes no proxy from a file that is missing or malformed.
        }
    }

    private void AddDockerSetting(JsonProperty setting)
    {
        if (DockerConfigKeys.TryGetValue(setting.Name, out var name) && setting.Value.GetString() is { } value)
        {
            _assignments.Add((name, value));
            _assignments.Add((name.ToUpperInvariant(), value));
        }
    }
}
