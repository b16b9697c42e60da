using Google.Protobuf;
using JobServer.Model;
using JobServer.Model.Environments;
using JobServer.Protocol;
using Environment = JobServer.Protocol.Pipelines.Environment;

namespace JobServer.Harness.Environments;

/// <summary>
/// Starts harnesses in one environment of one job. There is a subclass for each kind of environment. A <see cref="HarnessGroup"/>
/// owns the launcher, and several of its harnesses may call it at once.
/// </summary>
internal abstract class HarnessLauncher(HarnessContext job, Environment environment, Sdk sdk) : IAsyncDisposable
{
    /// <summary>The kinds of environment that can be started, in order of preference.</summary>
    private static readonly string[] SupportedUrns =
        [EnvironmentUrns.External, EnvironmentUrns.Process, EnvironmentUrns.PythonSubprocess, EnvironmentUrns.Docker];

    public HarnessContext Job { get; } = job;

    public Environment Environment { get; } = environment;

    public Sdk Sdk { get; } = sdk;

    /// <summary>Names the command, image or worker pool in messages.</summary>
    public abstract string Description { get; }

    /// <summary>What to check if a harness exits before it has connected. Null if there is no such advice.</summary>
    public virtual string? StartAdvice => null;

    /// <summary>The host and port at which its harnesses find the Fn API.</summary>
    public virtual string Address => Job.Listener.Address(fromDockerVm: false);

    /// <summary>Whether its harnesses are child processes of the worker, so that their exit status can be known.</summary>
    public virtual bool OwnsProcess => true;

    /// <summary>Whether a harness might still start after several starts in a row have failed.</summary>
    public virtual bool MayRecover => true;

    public virtual int MaxHarnesses => Job.Settings.Parallelism > 0 ? Job.Settings.Parallelism : Math.Max(1, Job.Slots);

    /// <returns>A launcher for each way to run the environment, best first. Only an any-of environment has several.</returns>
    /// <exception cref="FailureException">FATAL: there is no way to run it.</exception>
    public static IReadOnlyList<HarnessLauncher> ForAlternatives(HarnessContext job, string id, Environment environment)
    {
        try
        {
            var alternatives = EnvironmentTree.Alternatives(environment);
            var supported = alternatives
                .Where(alternative => SupportedUrns.Contains(alternative.Urn))
                .OrderBy(alternative => Array.IndexOf(SupportedUrns, alternative.Urn))
                .ToList();
            if (supported.Count == 0)
            {
                var urns = alternatives.Select(alternative => $"'{alternative.Urn}'").DefaultIfEmpty("an empty any-of");
                throw FailureException.Fatal(
                    $"Environment '{id}' is of a kind that cannot be started: {string.Join(", ", urns)}. "
                    + "Set environment_type to LOOPBACK, EXTERNAL, PROCESS or DOCKER.");
            }

            var sdk = job.Spec.Plan.Sdks.GetValueOrDefault(id);
            return supported.ConvertAll(alternative => For(job, alternative, sdk));
        }
        catch (Exception e) when (e is InvalidProtocolBufferException or InvalidDataException)
        {
            throw FailureException.Fatal($"Environment '{id}' has a payload that cannot be read: {e.Message}", e);
        }
    }

    /// <summary>Does the work before a start that does not count towards its deadline, such as pulling an image.</summary>
    public virtual Task PrepareAsync() => Task.CompletedTask;

    /// <summary>Makes the object that will start and stop one harness. Nothing is started yet.</summary>
    public abstract IHarnessProcess CreateProcess(SdkHarness harness);

    public virtual ValueTask DisposeAsync() => ValueTask.CompletedTask;

    private static HarnessLauncher For(HarnessContext job, Environment environment, Sdk sdk) => environment.Urn switch
    {
        EnvironmentUrns.External => new ExternalLauncher(job, environment, sdk),
        EnvironmentUrns.Process => new ProcessLauncher(job, environment, sdk),
        EnvironmentUrns.PythonSubprocess => new SubprocessLauncher(job, environment, sdk),
        _ => new DockerLauncher(job, environment, sdk),
    };
}
