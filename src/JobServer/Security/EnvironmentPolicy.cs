using System.Text.RegularExpressions;
using Google.Protobuf;
using JobServer.Artifacts;
using JobServer.Configuration;
using JobServer.Jobs;
using JobServer.Model.Environments;
using JobServer.Protocol.Pipelines;
using Environment = JobServer.Protocol.Pipelines.Environment;

namespace JobServer.Security;

/// <summary>Holds a pipeline's environments to the operator's allow-lists.</summary>
internal sealed class EnvironmentPolicy(ServerSettings settings)
{
    /// <returns>The pipeline without the alternatives that are not allowed.</returns>
    public Pipeline Apply(Pipeline pipeline, List<string> problems)
    {
        var before = problems.Count;
        foreach (var (id, environment) in pipeline.Components?.Environments ?? [])
        {
            try
            {
                var all = EnvironmentTree.Flatten(environment);
                var alternatives = all.Where(each => each.Urn != EnvironmentUrns.AnyOf).Select(Objection).ToList();
                var objections = alternatives.Contains(null) ? [] : alternatives;
                problems.AddRange(objections.Concat(all.SelectMany(each => each.Dependencies).Select(StagedNames.Problem))
                    .OfType<string>().Distinct().Select(problem => $"Environment '{id}': {problem}"));
            }
            catch (Exception error) when (error is InvalidProtocolBufferException or InvalidDataException)
            {
                problems.Add($"Environment '{id}' is malformed: {error.Message}");
            }
        }

        return problems.Count > before ? pipeline : EnvironmentTree.Rewrite(pipeline, each => IsAllowed(each) ? each : null);
    }

    /// <summary>A star stands for the characters of a path or an image name: never a space, a shell's syntax, or "..".</summary>
    private static bool Matches(string pattern, string text) => pattern == text || (
        !text.Contains("..", StringComparison.Ordinal)
        && Regex.IsMatch(text, $@"\A{Regex.Escape(pattern).Replace(@"\*", "[A-Za-z0-9_./:@+-]*")}\z", RegexOptions.None, TimeSpan.FromSeconds(5)));

    private bool IsAllowed(Environment environment) => environment.Urn == EnvironmentUrns.AnyOf ? !environment.Payload.IsEmpty : Objection(environment) is null;

    private string? Objection(Environment environment)
    {
        var (type, list, subject) = environment.Urn switch
        {
            EnvironmentUrns.Docker => ("docker", Flags.AllowImage, DockerPayload.Parser.ParseFrom(environment.Payload).ContainerImage),
            EnvironmentUrns.Process => ("process", Flags.AllowCommand, ProcessPayload.Parser.ParseFrom(environment.Payload).Command),
            EnvironmentUrns.PythonSubprocess => ("subprocess", Flags.AllowCommand, environment.Payload.ToStringUtf8()),
            EnvironmentUrns.External => ("external", null, ExternalPayload.Parser.ParseFrom(environment.Payload).Endpoint?.Url ?? ""),
            _ => (environment.Urn, (Flag<string[]>?)null, ""),
        };

        // Runner-implemented transforms may carry an environment with no URN, which starts nothing.
        var types = settings.Get(Flags.AllowEnvironment);
        if (types.Length > 0 && type.Length > 0 && !types.Contains(type) && !(type == "external" && types.Contains("loopback")))
        {
            return $"this server does not run {type} environments, only {string.Join(", ", types)} ({Flags.AllowEnvironment}).";
        }

        return list is not null && settings.Get(list) is { Length: > 0 } patterns && (subject.Length > 4096 || !patterns.Any(pattern => Matches(pattern, subject)))
            ? $"this server does not start '{subject}', only {string.Join(", ", patterns)} ({list})."
            : null;
    }
}
