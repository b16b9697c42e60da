using JobServer.Model;
using JobServer.Platform;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;
using Environment = JobServer.Protocol.Pipelines.Environment;

namespace JobServer.Harness.Environments;

/// <summary>Starts the harnesses of a PROCESS environment, by running a boot program on the worker's machine.</summary>
internal sealed class ProcessLauncher(HarnessContext job, Environment environment, Sdk sdk) : CommandLauncher(job, environment, sdk)
{
    private readonly ProcessPayload _payload = ProcessPayload.Parser.ParseFrom(environment.Payload);

    public override string Description => $"command '{_payload.Command}'";

    protected override bool NeedsWorkingFolder => true;

    public override Task PrepareAsync()
    {
        if (_payload.Command.Length == 0)
        {
            throw FailureException.Fatal("The PROCESS environment has no command. Set one in environment_config.");
        }

        return Task.CompletedTask;
    }

    protected override ChildCommand CommandFor(string workerId, Func<string> privateFolder)
    {
        // A bare name is looked up on the PATH. Any other relative path starts at the worker's folder.
        var isBareName = Path.GetFileName(_payload.Command) == _payload.Command;
        var executable = isBareName ? _payload.Command : Path.Combine(HarnessContext.WorkerFolder, _payload.Command);

        // Without this flag, every boot program would download into /tmp, over the others' files, and leave them there.
        var configuredDir = Job.Settings.SemiPersistDir;
        var semiPersistDir = configuredDir.Length > 0 ? Path.Combine(HarnessContext.WorkerFolder, configuredDir) : privateFolder();

        var bypass = ProxyBypass.Variables(Address, HarnessVariable);
        return new ChildCommand([executable, .. BootFlags(workerId, semiPersistDir)]) { Variables = [.. _payload.Env, .. bypass] };
    }

    /// <summary>The harness inherits the worker's variables, and those of its environment override them.</summary>
    private string? HarnessVariable(string name) => _payload.Env.GetValueOrDefault(name) ?? Job.Variable(name);
}
