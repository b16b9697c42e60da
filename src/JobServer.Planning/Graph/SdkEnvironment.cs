using Google.Protobuf;
using Google.Protobuf.Collections;
using JobServer.Model.Environments;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;
using Environment = JobServer.Protocol.Pipelines.Environment;

namespace JobServer.Planning.Graph;

/// <summary>An environment, and all that the planner knows of how its SDK differs from the others.</summary>
internal sealed class SdkEnvironment
{
    private const string VersionCapability = "beam:version:sdk_base:";
    private const string Advice = "Set environment_type to LOOPBACK to run in the submitting process, or to DOCKER, PROCESS or EXTERNAL.";

    private readonly bool _pagesIterables;

    public SdkEnvironment(string id, Environment proto)
    {
        Id = id;
        Proto = proto;
        var alternatives = new List<Environment>();
        Fault = Check(proto, alternatives);
        var capabilities = proto.Capabilities.Count > 0 || alternatives.Count == 0
            ? proto.Capabilities
            : alternatives.Select(one => one.Capabilities.AsEnumerable()).Aggregate((common, next) => [.. common.Intersect(next)]);
        Summary = new Environment { Urn = proto.Urn, Capabilities = { capabilities } };
        _pagesIterables = Summary.Capabilities.Contains(Urns.Coders.StateBackedIterable);
        Sdk = proto.Urn == EnvironmentUrns.PythonSubprocess ? Sdk.Python : FromCapabilities(Summary.Capabilities);
    }

    public string Id { get; }

    public Environment Proto { get; }

    /// <summary>What a harness needs to know of its own environment: no artifacts, and no variables, which may hold secrets.</summary>
    public Environment Summary { get; }

    /// <summary>Why no harness can be started for it, or null.</summary>
    public string? Fault { get; }

    public Sdk Sdk { get; private set; }

    public bool MapsWindows => Sdk != Sdk.TypeScript;

    public bool HasCustomWindows => Sdk is not (Sdk.Go or Sdk.TypeScript);

    /// <summary>Python asks for every empty pane whatever its user wrote, and means only the one that a watermark trigger fires.</summary>
    public bool ChoosesEmptyPanes => Sdk != Sdk.Python;

    /// <summary>Many of Python's CombineFns, such as Mean, Top and max, raise an error when a group has no values.</summary>
    public bool CombinesEmptyGroups => Sdk != Sdk.Python;

    /// <summary>Java's Reshuffle groups by its input's key. That of Python and Go adds a random key, whatever its input is.</summary>
    public bool ReshufflesByKey => Sdk is not (Sdk.Python or Sdk.Go or Sdk.TypeScript);

    public bool WritesBareWindowKeys => Sdk == Sdk.Java;

    /// <summary>Go streams a group's values to the transform after the source, and cannot also write them to a sink.</summary>
    public bool ForwardsGroups => Sdk != Sdk.Go;

    public bool NestsTestStreamElements => Sdk == Sdk.Go;

    /// <summary>Whether groups may end in a state token. Go follows one only for a transform that takes the values as a stream.</summary>
    public bool PagesGroupsFor(IEnumerable<Node> consumers) =>
        _pagesIterables && (Sdk != Sdk.Go || consumers.Select(node => node.Spec.Urn is Urns.ParDo or Urns.MergeAccumulators).DefaultIfEmpty().All(streams => streams));

    /// <summary>A DoFn's URN tells the SDK more surely than capabilities, which a custom image may change.</summary>
    public void Observe(string doFnUrn) => Sdk = doFnUrn switch
    {
        _ when doFnUrn.StartsWith("beam:go:", StringComparison.Ordinal) => Sdk.Go,
        _ when doFnUrn.StartsWith("beam:dofn:javasdk:", StringComparison.Ordinal) => Sdk.Java,
        _ when doFnUrn.StartsWith("beam:dofn:pickled_python", StringComparison.Ordinal) => Sdk.Python,
        "beam:dofn:serialized_js_dofn_info:v1" => Sdk.TypeScript,
        _ => Sdk,
    };

    /// <summary>Whether this environment can use a coder that was made for <paramref name="owner"/>.</summary>
    public bool Knows(CoderRef coder, SdkEnvironment? owner) =>
        coder.IsPortable || owner is null || owner == this || (Sdk == owner.Sdk && Sdk != Sdk.Other);

    private static Sdk FromCapabilities(RepeatedField<string> capabilities)
    {
        var version = capabilities.FirstOrDefault(urn => urn.StartsWith(VersionCapability, StringComparison.Ordinal));
        return version switch
        {
            null => capabilities.Contains("beam:protocol:sibling_workers:v1") ? Sdk.TypeScript : Sdk.Other,
            _ when version[VersionCapability.Length..].Split(':')[0] == "go" || version.Contains("beam_go", StringComparison.Ordinal) => Sdk.Go,
            _ when version.Contains("python", StringComparison.Ordinal) => Sdk.Python,
            _ when version.Contains("typescript", StringComparison.Ordinal) => Sdk.TypeScript,
            _ when version.Contains("java", StringComparison.Ordinal) => Sdk.Java,
            _ => Sdk.Other,
        };
    }

    /// <param name="usable">Receives the alternatives in which a harness can be started.</param>
    private static string? Check(Environment environment, List<Environment> usable)
    {
        try
        {
            usable.AddRange(EnvironmentTree.Alternatives(environment).Where(alternative => FaultOf(alternative) is null));
        }
        catch (Exception e) when (e is InvalidProtocolBufferException or InvalidDataException)
        {
            return InvalidPayload(environment);
        }

        if (usable.Count > 0)
        {
            return null;
        }

        if (environment.Urn == EnvironmentUrns.AnyOf)
        {
            return $"offers no alternative that this runner can start. {Advice}";
        }

        return FaultOf(environment);
    }

    private static string? FaultOf(Environment alternative)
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
                EnvironmentUrns.PythonSubprocess when payload.IsEmpty => "names no command. Set environment_config to one.",
                EnvironmentUrns.Docker or EnvironmentUrns.Process or EnvironmentUrns.External or EnvironmentUrns.PythonSubprocess => null,
                _ => $"is of the type {Problems.Quote(alternative.Urn)}, which this runner cannot start. {Advice}",
            };
        }
        catch (InvalidProtocolBufferException)
        {
            return InvalidPayload(alternative);
        }
    }

    private static string InvalidPayload(Environment environment) => $"has a payload that is not valid for {environment.Urn}.";
}
