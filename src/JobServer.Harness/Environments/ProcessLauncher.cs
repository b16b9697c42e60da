using JobServer.Model;
using JobServer.Platform;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;
using Environment = JobServer.Protocol.Pipelines.Environment;

namespace JobServer.Harness.Environments;

/// <summary>PROCESS: a boot program on the worker's machine.</summary>
internal sealed class ProcessLauncher(HarnessContext job, Environment environment, Sdk sdk) : CommandLauncher(job, environment, sdk)
{
    private readonly ProcessPayload _payload = ProcessPayload.Parser.ParseFrom(environment.Payload);

    public override string Description => $"command '{_payload.Command}'";

    protected override bool NeedsWorkingFolder => true;

    public override Task PrepareAsync() => _payload.Command.Length > 0
        ? Task.CompletedTask
        : throw FailureException.Fatal("The PROCESS environment has no command. Set one in environment_config.");

    protected override ChildCommand CommandFor(string workerId, Func<string> ownFolder)
    {
        // A bare name is looked up on the PATH. Any other relative path starts at the worker's folder.
        var isBareName = Path.GetFileName(_payload.Command) == _payload.Command;
        var program = isBareName ? _payload.Command : Path.Combine(HarnessContext.WorkerFolder, _payload.Command);

        // Left to itself, every boot program would download into /tmp, over the others' files, and leave them there.
        var chosen = Job.Settings.SemiPersistDir;
        var semiPersistDir = chosen.Length > 0 ? Path.Combine(HarnessContext.WorkerFolder, chosen) : ownFolder();

        var bypass = ProxyBypass.Variables(Address, name => _payload.Env.GetValueOrDefault(name) ?? Job.Variable(name));
        return new ChildCommand([program, .. BootFlags(workerId, semiPersistDir)]) { Variables = [.. _payload.Env, .. bypass] };
    }
}
