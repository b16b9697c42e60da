using System.Text.RegularExpressions;
using Google.Protobuf;
using JobServer.Artifacts;
using JobServer.Configuration;
using JobServer.Model.Environments;
using JobServer.Protocol.Pipelines;
using Environment = JobServer.Protocol.Pipelines.Environment;

namespace JobServer.Security;

/// <summary>
/// Checks a submitted pipeline's environments against the operator's allow-lists. An environment is a command or an image that the
/// server or its executors would start, so these lists decide what code a client can run.
/// </summary>
internal sealed class EnvironmentPolicy(ServerSettings settings)
{
    // What a star in a pattern stands for: the characters of a path or an image name, and never a space or a shell's syntax.
    private const string StarPattern = "[A-Za-z0-9_./:@+-]*";

    // A client chooses the text that is matched, so both its length and the time spent on it are bounded.
    private const int MaxMatchedLength = 4096;
    private static readonly TimeSpan MatchTimeout = TimeSpan.FromSeconds(5);

    /// <param name="problems">Gets a line for each reason to refuse the pipeline.</param>
    /// <returns>The pipeline without the alternatives that are not allowed; or unchanged, if it is refused.</returns>
    public Pipeline Apply(Pipeline pipeline, List<string> problems)
    {
        var problemsBefore = problems.Count;
        foreach (var (id, environment) in pipeline.Components?.Environments ?? [])
        {
            try
            {
                problems.AddRange(ProblemsOf(environment).Select(problem => $"Environment '{id}': {problem}"));
            }
            catch (Exception e) when (e is InvalidProtocolBufferException or InvalidDataException)
            {
                problems.Add($"Environment '{id}' is malformed: {e.Message}");
            }
        }

        if (problems.Count > problemsBefore)
        {
            return pipeline;
        }

        return EnvironmentTree.Rewrite(pipeline, environment => IsAllowed(environment) ? environment : null);
    }

    private static bool MatchesAny(string[] patterns, string text) =>
        text.Length <= MaxMatchedLength && patterns.Any(pattern => Matches(pattern, text));

    private static bool Matches(string pattern, string text)
    {
        if (pattern == text)
        {
            return true;
        }

        // Otherwise /opt/* would allow /opt/../bin/sh.
        if (text.Contains("..", StringComparison.Ordinal))
        {
            return false;
        }

        var expression = Regex.Escape(pattern).Replace(@"\*", StarPattern);
        return Regex.IsMatch(text, $@"\A{expression}\z", RegexOptions.None, MatchTimeout);
    }

    private static Launch LaunchOf(Environment environment)
    {
        var payload = environment.Payload;
        return environment.Urn switch
        {
            EnvironmentUrns.Docker => new("docker", Flags.AllowImage, DockerPayload.Parser.ParseFrom(payload).ContainerImage),
            EnvironmentUrns.Process => new("process", Flags.AllowCommand, ProcessPayload.Parser.ParseFrom(payload).Command),
            EnvironmentUrns.PythonSubprocess => new("subprocess", Flags.AllowCommand, payload.ToStringUtf8()),
            EnvironmentUrns.External => new("external", AllowList: null, ExternalPayload.Parser.ParseFrom(payload).Endpoint?.Url ?? ""),
            _ => new(environment.Urn, AllowList: null, Target: ""),
        };
    }

    private List<string> ProblemsOf(Environment environment)
    {
        var tree = EnvironmentTree.Flatten(environment);
        var problems = tree.Where(node => node.Urn != EnvironmentUrns.AnyOf).Select(WhyRefused).ToList();

        // One allowed alternative is enough, since Apply removes the others.
        if (problems.Contains(null))
        {
            problems.Clear();
        }

        problems.AddRange(tree.SelectMany(node => node.Dependencies).Select(ArtifactNames.Problem));
        return [.. problems.OfType<string>().Distinct()];
    }

    private bool IsAllowed(Environment environment)
    {
        if (environment.Urn == EnvironmentUrns.AnyOf)
        {
            // Its alternatives have been filtered already, so the payload is empty if none is left.
            return !environment.Payload.IsEmpty;
        }

        return WhyRefused(environment) is null;
    }

    /// <returns>Null if the environment is allowed.</returns>
    private string? WhyRefused(Environment environment)
    {
        var launch = LaunchOf(environment);
        if (!IsTypeAllowed(launch.Type))
        {
            var allowedTypes = string.Join(", ", settings.Get(Flags.AllowEnvironment));
            return $"this server does not run {launch.Type} environments, only {allowedTypes} ({Flags.AllowEnvironment}).";
        }

        if (launch.AllowList is null)
        {
            return null;
        }

        var patterns = settings.Get(launch.AllowList);
        if (patterns.Length == 0 || MatchesAny(patterns, launch.Target))
        {
            return null;
        }

        return $"this server does not start '{launch.Target}', only {string.Join(", ", patterns)} ({launch.AllowList}).";
    }

    private bool IsTypeAllowed(string type)
    {
        // Runner-implemented transforms may carry an environment with no URN, which starts nothing.
        var allowedTypes = settings.Get(Flags.AllowEnvironment);
        if (allowedTypes.Length == 0 || type.Length == 0)
        {
            return true;
        }

        // SDKs send a LOOPBACK environment as an EXTERNAL one.
        return allowedTypes.Contains(type) || (type == "external" && allowedTypes.Contains("loopback"));
    }

    /// <summary>What an environment would start.</summary>
    /// <param name="Type">Its name in <c>--allow-environment</c>.</param>
    /// <param name="AllowList">The flag whose patterns the target must match, if there is one for this type.</param>
    /// <param name="Target">The image, the command or the address.</param>
    private sealed record Launch(string Type, Flag<string[]>? AllowList, string Target);
}
