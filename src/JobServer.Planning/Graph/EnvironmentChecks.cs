using Google.Protobuf;
using JobServer.Model.Environments;
using JobServer.Protocol.Pipelines;
using Environment = JobServer.Protocol.Pipelines.Environment;

namespace JobServer.Planning.Graph;

/// <summary>Finds out whether a harness can be started in an environment, for <see cref="SdkEnvironment"/>.</summary>
internal static class EnvironmentChecks
{
    private const string Advice = "Set environment_type to LOOPBACK to run in the submitting process, or to DOCKER, PROCESS or EXTERNAL.";

    /// <param name="usableAlternatives">
    /// The alternatives in which a harness can be started. An environment that is not an any-of is its own only alternative.
    /// </param>
    /// <returns>Null if there is such an alternative, or else the end of a sentence that starts with the environment's name.</returns>
    public static string? FindFault(Environment environment, out List<Environment> usableAlternatives)
    {
        usableAlternatives = [];
        try
        {
            usableAlternatives.AddRange(EnvironmentTree.Alternatives(environment).Where(IsUsable));
        }
        catch (Exception e) when (e is InvalidProtocolBufferException or InvalidDataException)
        {
            return DescribeInvalidPayload(environment);
        }

        if (usableAlternatives.Count > 0)
        {
            return null;
        }

        if (environment.Urn == EnvironmentUrns.AnyOf)
        {
            return $"offers no alternative that this runner can start. {Advice}";
        }

        return FindAlternativeFault(environment);
    }

    private static bool IsUsable(Environment alternative) => FindAlternativeFault(alternative) is null;

    private static string? FindAlternativeFault(Environment alternative)
    {
        var payload = alternative.Payload;
        try
        {
            return alternative.Urn switch
            {
                EnvironmentUrns.Docker when DockerPayload.Parser.ParseFrom(payload).ContainerImage == "" =>
                    "names no container image. Set environment_config to one.",
                EnvironmentUrns.Process when ProcessPayload.Parser.ParseFrom(payload).Command == "" =>
                    "names no command. Give one in environment_config.",
                EnvironmentUrns.External when ExternalPayload.Parser.ParseFrom(payload).Endpoint is null =>
                    "names no worker pool. Set environment_config to its host:port.",
                EnvironmentUrns.PythonSubprocess when payload.IsEmpty =>
                    "names no command. Set environment_config to one.",
                EnvironmentUrns.Docker or EnvironmentUrns.Process or EnvironmentUrns.External or EnvironmentUrns.PythonSubprocess => null,
                _ => $"is of the type {Names.Quote(alternative.Urn)}, which this runner cannot start. {Advice}",
            };
        }
        catch (InvalidProtocolBufferException)
        {
            return DescribeInvalidPayload(alternative);
        }
    }

    private static string DescribeInvalidPayload(Environment environment) => $"has a payload that is not valid for {environment.Urn}.";
}
