using System.Text;
using System.Text.Json;
using Google.Protobuf.WellKnownTypes;
using JobServer.Harness.Services;
using JobServer.Platform;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;
using Environment = JobServer.Protocol.Pipelines.Environment;

namespace JobServer.Harness.Environments;

/// <summary>Python's subprocess environment: a shell command that runs the SDK with no boot program, so we do a boot program's part.</summary>
internal sealed class SubprocessLauncher(HarnessContext job, Environment environment, Sdk sdk) : CommandLauncher(job, environment, sdk)
{
    /// <summary>Linux refuses a variable of over 128 kB.</summary>
    private const int MaxVariable = 100_000;

    private readonly string _command = environment.Payload.ToStringUtf8();

    public override string Description => $"command '{_command}'";

    protected override ChildCommand CommandFor(string workerId, Func<string> ownFolder)
    {
        var folder = ownFolder();
        LinkStagedFiles(Path.Combine(folder, "staged"));
        var variables = new Dictionary<string, string>(ProxyBypass.Variables(Address, Job.Variable))
        {
            ["WORKER_ID"] = workerId,
            ["CONTROL_API_SERVICE_DESCRIPTOR"] = $"url: \"{Address}\"",
            ["LOGGING_API_SERVICE_DESCRIPTOR"] = $"url: \"{Address}\"",
            ["RUNNER_CAPABILITIES"] = string.Join(' ', Provisioning.RunnerCapabilities),
            ["SEMI_PERSISTENT_DIRECTORY"] = folder,
        };
        var options = ToJson(Job.Spec.Options ?? new Struct());
        if (options.Length <= MaxVariable)
        {
            variables["PIPELINE_OPTIONS"] = Encoding.UTF8.GetString(options);
        }
        else
        {
            File.WriteAllBytes(variables["PIPELINE_OPTIONS_FILE"] = Path.Combine(folder, "pipeline_options.json"), options);
        }

        return new ChildCommand(OperatingSystem.IsWindows() ? ["cmd.exe", "/c", _command] : ["/bin/sh", "-c", _command]) { Variables = variables };
    }

    /// <summary>Protobuf's own formatter needs reflection.</summary>
    private static byte[] ToJson(Struct options)
    {
        using var bytes = new MemoryStream();
        using (var json = new Utf8JsonWriter(bytes))
        {
            Write(json, Value.ForStruct(options));
        }

        return bytes.ToArray();
    }

    private static void Write(Utf8JsonWriter json, Value value)
    {
        switch (value.KindCase)
        {
            case Value.KindOneofCase.StructValue:
                json.WriteStartObject();
                foreach (var (name, field) in value.StructValue.Fields)
                {
                    json.WritePropertyName(name);
                    Write(json, field);
                }

                json.WriteEndObject();
                break;
            case Value.KindOneofCase.ListValue:
                json.WriteStartArray();
                foreach (var item in value.ListValue.Values)
                {
                    Write(json, item);
                }

                json.WriteEndArray();
                break;
            case Value.KindOneofCase.StringValue:
                json.WriteStringValue(value.StringValue);
                break;
            case Value.KindOneofCase.NumberValue when double.IsFinite(value.NumberValue):
                json.WriteNumberValue(value.NumberValue);
                break;
            case Value.KindOneofCase.BoolValue:
                json.WriteBooleanValue(value.BoolValue);
                break;
            default:
                json.WriteNullValue();
                break;
        }
    }

    /// <summary>The SDK looks here for the pickled main session. A name that is more than a file name is skipped.</summary>
    private void LinkStagedFiles(string staged)
    {
        Directory.CreateDirectory(staged);
        foreach (var artifact in Environment.Dependencies.Where(artifact => artifact.RoleUrn == "beam:artifact:role:staging_to:v1"))
        {
            var name = ArtifactStagingToRolePayload.Parser.ParseFrom(artifact.RolePayload).StagedName;
            var link = Path.Combine(staged, name);
            if (name == Path.GetFileName(name) && !Path.Exists(link) && Provisioning.Locate(artifact, Job) is { } file)
            {
                File.CreateSymbolicLink(link, Path.GetFullPath(file));
            }
        }
    }
}
