using Google.Protobuf;
using JobServer.Protocol.Pipelines;
using Environment = JobServer.Protocol.Pipelines.Environment;

namespace JobServer.Testing.Sdk;

/// <summary>The environments in which a runner can start the scripted SDK's harness, each with that SDK's capabilities.</summary>
public static class Environments
{
    private static readonly string[] Coders =
    [
        "bytes", "string_utf8", "varint", "bool", "double", "kv", "iterable", "state_backed_iterable", "length_prefix",
        "global_window", "interval_window", "custom_window", "windowed_value", "timer",
    ];

    /// <summary>
    /// The executable of JobServer.TestHarness: a boot program, or with <c>--pool HOST:PORT</c> an external worker pool.
    /// A test project that references that project has it beside its own files.
    /// </summary>
    public static string BootProgram => Path.Combine(AppContext.BaseDirectory, "JobServer.TestHarness");

    public static Environment External(string address) => Make("external", new ExternalPayload { Endpoint = new() { Url = address } });

    public static Environment Process(string? command = null, Dictionary<string, string>? variables = null) =>
        Make("process", new ProcessPayload { Command = command ?? BootProgram, Env = { variables ?? [] } });

    public static Environment Docker(string image) => Make("docker", new DockerPayload { ContainerImage = image });

    public static Environment AnyOf(params Environment[] choices) =>
        Make("anyof", new AnyOfEnvironmentPayload { Environments = { choices } });

    private static Environment Make(string kind, IMessage payload) => new()
    {
        Urn = $"beam:env:{kind}:v1",
        Payload = payload.ToByteString(),
        Capabilities =
        {
            Coders.Select(coder => $"beam:coder:{coder}:v1"),
            "beam:protocol:progress_reporting:v0",
            "beam:protocol:multi_core_bundle_processing:v1",
            "beam:protocol:ordered_list_state:v1",
            "beam:transform:sdf_truncate_sized_restrictions:v1",
        },
    };
}
