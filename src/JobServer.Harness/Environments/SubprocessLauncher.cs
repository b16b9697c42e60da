using System.Text;
using Google.Protobuf.WellKnownTypes;
using JobServer.Harness.Services;
using JobServer.Platform;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;
using Environment = JobServer.Protocol.Pipelines.Environment;

namespace JobServer.Harness.Environments;

/// <summary>
/// Starts the harnesses of Python's subprocess environment. That is a shell command which runs the SDK with no boot program, so this
/// launcher does a boot program's work: it stages the files, and sets the variables that the SDK reads in
/// https://github.com/apache/beam/blob/master/sdks/python/apache_beam/runners/worker/sdk_worker_main.py.
/// </summary>
internal sealed class SubprocessLauncher(HarnessContext job, Environment environment, Sdk sdk) : CommandLauncher(job, environment, sdk)
{
    private const string StagingToRole = "beam:artifact:role:staging_to:v1";

    /// <summary>Linux refuses a variable of over 128 kB.</summary>
    private const int MaxVariableBytes = 100_000;

    private readonly string _command = environment.Payload.ToStringUtf8();

    public override string Description => $"command '{_command}'";

    public override string StartAdvice =>
        "environment_config must be a whole command that runs the SDK's harness, with a Python that has Beam on the worker's host: "
        + "PYTHON -m apache_beam.runners.worker.sdk_worker_main";

    protected override ChildCommand CommandFor(string workerId, Func<string> privateFolder)
    {
        var folder = privateFolder();
        LinkStagedFiles(Path.Combine(folder, "staged"));
        var variables = new Dictionary<string, string>(ProxyBypass.Variables(Address, Job.Variable))
        {
            ["WORKER_ID"] = workerId,
            ["CONTROL_API_SERVICE_DESCRIPTOR"] = $"url: \"{Address}\"",
            ["LOGGING_API_SERVICE_DESCRIPTOR"] = $"url: \"{Address}\"",
            ["RUNNER_CAPABILITIES"] = string.Join(' ', ProvisionApi.RunnerCapabilities),
            ["SEMI_PERSISTENT_DIRECTORY"] = folder,
        };
        AddPipelineOptions(variables, folder);

        string[] shell = OperatingSystem.IsWindows() ? ["cmd.exe", "/c"] : ["/bin/sh", "-c"];
        return new ChildCommand([.. shell, _command]) { Variables = variables };
    }

    private void AddPipelineOptions(Dictionary<string, string> variables, string folder)
    {
        var options = StructJson.ToUtf8(Job.Spec.Options ?? new Struct());
        if (options.Length <= MaxVariableBytes)
        {
            variables["PIPELINE_OPTIONS"] = Encoding.UTF8.GetString(options);
            return;
        }

        var file = Path.Combine(folder, "pipeline_options.json");
        File.WriteAllBytes(file, options);
        variables["PIPELINE_OPTIONS_FILE"] = file;
    }

    /// <summary>The SDK looks in this folder for the pickled main session.</summary>
    private void LinkStagedFiles(string stagedFolder)
    {
        Directory.CreateDirectory(stagedFolder);
        foreach (var artifact in Environment.Dependencies.Where(artifact => artifact.RoleUrn == StagingToRole))
        {
            var name = ArtifactStagingToRolePayload.Parser.ParseFrom(artifact.RolePayload).StagedName;
            var link = Path.Combine(stagedFolder, name);

            // A name with a folder in it could lead outside the staged folder.
            if (name != Path.GetFileName(name) || Path.Exists(link))
            {
                continue;
            }

            if (Job.FindStagedFile(artifact) is { } file)
            {
                File.CreateSymbolicLink(link, Path.GetFullPath(file));
            }
        }
    }
}
