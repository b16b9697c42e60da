using System.Text.Json;
using System.Text.RegularExpressions;

namespace JobServer.Harness.Environments;

/// <summary>
/// The proxy variables that may reach a container. Podman passes on the worker's, Docker takes them from its config.json, and the
/// operator's run options and the image may set more. Where several set one variable, their values are joined with commas.
/// </summary>
internal sealed partial class ContainerProxy
{
    private static readonly Dictionary<string, string> DockerConfigKeys = new()
    {
        ["httpProxy"] = "http_proxy",
        ["httpsProxy"] = "https_proxy",
        ["noProxy"] = "no_proxy",
    };

    private readonly Func<string, string?> _workerVariable;
    private readonly List<(string Name, string Value)> _assignments = [];

    public ContainerProxy(Func<string, string?> workerVariable, IReadOnlyList<string> runOptions)
    {
        _workerVariable = workerVariable;
        ReadDockerConfig();
        for (var i = 0; i < runOptions.Count; i++)
        {
            if (runOptions[i].Split('=', 2) is ["--env-file", var file])
            {
                ReadVariableFile(file);
            }
            else if (i > 0 && runOptions[i - 1] == "--env-file")
            {
                ReadVariableFile(runOptions[i]);
            }
            else
            {
                Add(runOptions[i]);
            }
        }
    }

    /// <summary>Takes <c>NAME=value</c>, alone or as an option of <c>docker run</c>, and ignores any other text.</summary>
    public void Add(string text)
    {
        if (Assignment().Match(text) is { Success: true } match)
        {
            _assignments.Add((match.Groups["name"].Value, match.Groups["value"].Value));
        }
    }

    public string? Variable(string name)
    {
        var values = _assignments.Where(each => each.Name == name).Select(each => each.Value).Prepend(_workerVariable(name));
        var joined = string.Join(',', values.Where(value => !string.IsNullOrEmpty(value)).Distinct());
        return joined.Length > 0 ? joined : null;
    }

    [GeneratedRegex(@"^(--env=|-e=?)?(?<name>\w+_(proxy|PROXY))=(?<value>.*)")]
    private static partial Regex Assignment();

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
            // docker run reports that itself.
        }
    }

    private void ReadDockerConfig()
    {
        var home = _workerVariable("HOME") ?? _workerVariable("USERPROFILE");
        var folder = _workerVariable("DOCKER_CONFIG") ?? (home is null ? null : Path.Combine(home, ".docker"));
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
