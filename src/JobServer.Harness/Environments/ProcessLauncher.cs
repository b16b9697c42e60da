using JobServer.Model;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;
using Environment = JobServer.Protocol.Pipelines.Environment;

namespace JobServer.Harness.Environments;

/// <summary>PROCESS: a boot program on the worker's machine.</summary>
internal sealed class ProcessLauncher(JobContext job, Environment environment, Sdk sdk) : CommandLauncher(job, environment, sdk)
{
    private readonly ProcessPayload _payload = ProcessPayload.Parser.ParseFrom(environment.Payload);

    public override string Description => $"command '{_payload.Command}'";

    public override Task PrepareAsync() => _payload.Command.Length > 0
        ? Task.CompletedTask
        : throw FailureException.Fatal("The PROCESS environment has no command. Set one in environment_config.");

    /// <summary>Left to itself, every boot program would download into /tmp, over the others' files, and leave them there.</summary>
    protected override Command CommandFor(string workerId, Func<string> newFolder) =>
        new([_payload.Command, .. BootFlags(workerId, Job.Settings.SemiPersistDir is { Length: > 0 } chosen ? chosen : newFolder())]) { Variables = _payload.Env };
}
