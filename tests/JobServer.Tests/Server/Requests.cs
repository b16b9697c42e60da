using Google.Protobuf;
using Google.Protobuf.WellKnownTypes;
using JobServer.Protocol.Pipelines;
using Environment = JobServer.Protocol.Pipelines.Environment;

namespace JobServer.Tests.Server;

/// <summary>The parts of a submission that the server itself looks at.</summary>
internal static class Requests
{
    public const string FileType = "beam:artifact:type:file:v1";
    public const string StagingTo = "beam:artifact:role:staging_to:v1";

    public static Pipeline Pipeline(params Environment[] environments) => new()
    {
        Components = new()
        {
            Transforms = { ["t"] = new PTransform { UniqueName = "Read" } },
            Environments = { environments.Index().ToDictionary(each => $"env{each.Index}", each => each.Item) },
        },
    };

    public static Pipeline Unbounded(params Environment[] environments)
    {
        var pipeline = Pipeline(environments);
        pipeline.Components.Pcollections["p"] = new PCollection { IsBounded = IsBounded.Types.Enum.Unbounded };
        return pipeline;
    }

    /// <summary>Options as Python and Java send them, from text as <c>name=value</c>.</summary>
    public static Struct OptionsOf(params string[] pairs) =>
        new() { Fields = { pairs.Select(pair => pair.Split('=', 2)).ToDictionary(pair => $"beam:option:{pair[0]}:v1", pair => Value.ForString(pair[1])) } };

    /// <summary>Options as Go sends them.</summary>
    public static Struct GoOptions(params string[] pairs)
    {
        var flags = new Struct { Fields = { pairs.Select(pair => pair.Split('=', 2)).ToDictionary(pair => pair[0], pair => Value.ForString(pair[1])) } };
        return new()
        {
            Fields =
            {
                ["beam:option:go_options:v1"] = Value.ForStruct(new() { Fields = { ["options"] = Value.ForStruct(flags) } }),
                ["beam:option:app_name:v1"] = Value.ForString("go-job"),
                ["beam:option:experiments:v1"] = Value.ForList(Value.ForString("beam_fn_api")),
                ["beam:option:parallelism:v1"] = Value.ForNumber(-1),
                ["beam:option:retain_docker_containers:v1"] = Value.ForBool(true),
            },
        };
    }

    public static Environment Docker(string image = "apache/beam_go_sdk:2.76.0", params ArtifactInformation[] dependencies) => new()
    {
        Urn = "beam:env:docker:v1",
        Payload = new DockerPayload { ContainerImage = image }.ToByteString(),
        Dependencies = { dependencies },
    };

    public static Environment Needing(params ArtifactInformation[] dependencies) => Docker(dependencies: dependencies);

    public static Environment Process(string command, Dictionary<string, string>? variables = null) =>
        new() { Urn = "beam:env:process:v1", Payload = new ProcessPayload { Command = command, Env = { variables ?? [] } }.ToByteString() };

    public static Environment Subprocess(string command) => new() { Urn = "beam:env:harness_subprocess_python:v1", Payload = ByteString.CopyFromUtf8(command) };

    public static Environment AnyOf(params Environment[] alternatives) =>
        new() { Urn = "beam:env:anyof:v1", Payload = new AnyOfEnvironmentPayload { Environments = { alternatives } }.ToByteString() };

    public static ArtifactInformation FileArtifact(string path, string? stagedName = null, string role = StagingTo, string sha256 = "") => new()
    {
        TypeUrn = FileType,
        TypePayload = new ArtifactFilePayload { Path = path, Sha256 = sha256 }.ToByteString(),
        RoleUrn = role,
        RolePayload = role == StagingTo ? new ArtifactStagingToRolePayload { StagedName = stagedName ?? Path.GetFileName(path) }.ToByteString() : ByteString.Empty,
    };

    public static ArtifactFilePayload FileOf(ArtifactInformation artifact)
    {
        Assert.Equal(FileType, artifact.TypeUrn);
        return ArtifactFilePayload.Parser.ParseFrom(artifact.TypePayload);
    }

    /// <summary>What a worker would read for this dependency.</summary>
    public static string ContentOf(this FakeRun run, ArtifactInformation artifact) => File.ReadAllText(run.Definition.Artifacts[FileOf(artifact).Sha256]);

    public static IList<ArtifactInformation> Dependencies(this FakeRun run, string environment = "env0") => run.Definition.Spec.Plan.Environments[environment].Dependencies;
}
