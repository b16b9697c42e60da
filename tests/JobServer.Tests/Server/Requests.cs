using Google.Protobuf;
using Google.Protobuf.WellKnownTypes;
using JobServer.Protocol.Pipelines;
using Environment = JobServer.Protocol.Pipelines.Environment;

namespace JobServer.Tests.Server;

/// <summary>Builds the parts of a submission that the server itself looks at: environments, artifacts and options.</summary>
internal static class Requests
{
    public const string FileType = "beam:artifact:type:file:v1";
    public const string StagingTo = "beam:artifact:role:staging_to:v1";

    /// <summary>A pipeline with one transform, whose id is "t". Its environments are "env0", "env1" and so on.</summary>
    public static Pipeline Pipeline(params Environment[] environments)
    {
        var components = new Components { Transforms = { ["t"] = new PTransform { UniqueName = "Read" } } };
        for (var i = 0; i < environments.Length; i++)
        {
            components.Environments[$"env{i}"] = environments[i];
        }

        return new Pipeline { Components = components };
    }

    /// <summary>A streaming pipeline.</summary>
    public static Pipeline Unbounded(params Environment[] environments)
    {
        var pipeline = Pipeline(environments);
        pipeline.Components.Pcollections["p"] = new PCollection { IsBounded = IsBounded.Types.Enum.Unbounded };
        return pipeline;
    }

    /// <summary>Options as Python and Java send them, from pairs of the form <c>name=value</c>.</summary>
    public static Struct OptionsOf(params string[] pairs) => ToStruct(pairs, name => $"beam:option:{name}:v1");

    /// <summary>Options as Go sends them, with the user's own nested in <c>go_options</c>.</summary>
    public static Struct GoOptions(params string[] pairs)
    {
        var goOptions = new Struct { Fields = { ["options"] = Value.ForStruct(ToStruct(pairs, name => name)) } };
        return new()
        {
            Fields =
            {
                ["beam:option:go_options:v1"] = Value.ForStruct(goOptions),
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

    /// <summary>An environment of which only the dependencies matter.</summary>
    public static Environment Needing(params ArtifactInformation[] dependencies) => Docker(dependencies: dependencies);

    public static Environment Process(string command, Dictionary<string, string>? variables = null) => new()
    {
        Urn = "beam:env:process:v1",
        Payload = new ProcessPayload { Command = command, Env = { variables ?? [] } }.ToByteString(),
    };

    public static Environment Subprocess(string command) => new()
    {
        Urn = "beam:env:harness_subprocess_python:v1",
        Payload = ByteString.CopyFromUtf8(command),
    };

    public static Environment AnyOf(params Environment[] alternatives) => new()
    {
        Urn = "beam:env:anyof:v1",
        Payload = new AnyOfEnvironmentPayload { Environments = { alternatives } }.ToByteString(),
    };

    public static ArtifactInformation FileArtifact(string path, string? stagedName = null, string role = StagingTo, string sha256 = "")
    {
        var artifact = new ArtifactInformation
        {
            TypeUrn = FileType,
            TypePayload = new ArtifactFilePayload { Path = path, Sha256 = sha256 }.ToByteString(),
            RoleUrn = role,
        };
        if (role == StagingTo)
        {
            artifact.RolePayload = new ArtifactStagingToRolePayload { StagedName = stagedName ?? Path.GetFileName(path) }.ToByteString();
        }

        return artifact;
    }

    /// <summary>Asserts that the artifact is a file, and returns its payload.</summary>
    public static ArtifactFilePayload FileOf(ArtifactInformation artifact)
    {
        Assert.Equal(FileType, artifact.TypeUrn);
        return ArtifactFilePayload.Parser.ParseFrom(artifact.TypePayload);
    }

    /// <summary>What a worker would read for this dependency.</summary>
    public static string ContentOf(this FakeRun run, ArtifactInformation artifact) =>
        File.ReadAllText(run.Request.Artifacts[FileOf(artifact).Sha256]);

    /// <summary>An environment's dependencies, as the job's plan has them after staging.</summary>
    public static IList<ArtifactInformation> Dependencies(this FakeRun run, string environment = "env0") =>
        run.Request.Spec.Plan.Environments[environment].Dependencies;

    private static Struct ToStruct(string[] pairs, Func<string, string> keyOf)
    {
        var result = new Struct();
        foreach (var pair in pairs)
        {
            var nameAndValue = pair.Split('=', 2);
            result.Fields.Add(keyOf(nameAndValue[0]), Value.ForString(nameAndValue[1]));
        }

        return result;
    }
}
