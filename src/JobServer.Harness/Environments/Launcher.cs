using Google.Protobuf;
using JobServer.Model;
using JobServer.Model.Environments;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;
using Environment = JobServer.Protocol.Pipelines.Environment;

namespace JobServer.Harness.Environments;

/// <summary>Knows how to start harnesses in one environment.</summary>
internal abstract class Launcher(HarnessContext job, Environment environment, Sdk sdk) : IAsyncDisposable
{
    /// <summary>In order of preference.</summary>
    private static readonly string[] Kinds =
        [EnvironmentUrns.External, EnvironmentUrns.Process, EnvironmentUrns.PythonSubprocess, EnvironmentUrns.Docker];

    public HarnessContext Job { get; } = job;

    public Environment Environment { get; } = environment;

    public Sdk Sdk { get; } = sdk;

    /// <summary>The command, image or pool, for messages.</summary>
    public abstract string Description { get; }

    /// <summary>Where its harnesses find the Fn API.</summary>
    public virtual string Address => Job.Listener.Address(fromDockerVm: false);

    /// <summary>Its harnesses are our child processes, so their exit status can be known.</summary>
    public virtual bool OwnsProcess => true;

    public virtual int MaxHarnesses => Job.Settings.Parallelism > 0 ? Job.Settings.Parallelism : Math.Max(1, Job.Slots);

    /// <returns>The ways to run an environment, best first. Only any-of has several.</returns>
    public static IReadOnlyList<Launcher> Choices(HarnessContext job, string id, Environment environment)
    {
        try
        {
            var sdk = job.Spec.Plan.Sdks.GetValueOrDefault(id);
            var all = EnvironmentTree.Alternatives(environment);
            var known = all.Where(one => Kinds.Contains(one.Urn)).OrderBy(one => Array.IndexOf(Kinds, one.Urn)).Select(one => For(job, one, sdk)).ToList();
            return known.Count > 0 ? known : throw FailureException.Fatal(
                $"Environment '{id}' is of a kind that cannot be started: {string.Join(", ", all.Select(one => $"'{one.Urn}'").DefaultIfEmpty("an empty any-of"))}. "
                + "Set environment_type to LOOPBACK, EXTERNAL, PROCESS or DOCKER.");
        }
        catch (Exception e) when (e is InvalidProtocolBufferException or InvalidDataException)
        {
            throw FailureException.Fatal($"Environment '{id}' has a payload that cannot be read: {e.Message}", e);
        }
    }

    /// <summary>Work before a start that does not count towards its deadline.</summary>
    public virtual Task PrepareAsync() => Task.CompletedTask;

    /// <summary>Starts nothing yet.</summary>
    public abstract IRunningHarness Create(SdkHarness harness);

    public virtual ValueTask DisposeAsync() => ValueTask.CompletedTask;

    private static Launcher For(HarnessContext job, Environment environment, Sdk sdk) => environment.Urn switch
    {
        EnvironmentUrns.External => new ExternalLauncher(job, environment, sdk),
        EnvironmentUrns.Process => new ProcessLauncher(job, environment, sdk),
        EnvironmentUrns.PythonSubprocess => new SubprocessLauncher(job, environment, sdk),
        _ => new DockerLauncher(job, environment, sdk),
    };
}

/// <summary>The process, container or pool's worker behind one harness.</summary>
internal interface IRunningHarness
{
    /// <summary>Completes if it fails to start or is seen to end, with a sentence such as "it exited with status 1."</summary>
    Task<string> Exit { get; }

    /// <returns><see cref="Exit"/>.</returns>
    Task<string> Start(CancellationToken stopping);

    /// <summary>Ends it and removes what it leaves, in a bounded time. It may never have started.</summary>
    /// <param name="orderly">It is idle and its control stream is closed, so it may be given a moment to tear down.</param>
    Task StopAsync(bool orderly);
}
