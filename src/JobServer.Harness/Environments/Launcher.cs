using Google.Protobuf;
using JobServer.Model;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;
using Environment = JobServer.Protocol.Pipelines.Environment;

namespace JobServer.Harness.Environments;

/// <summary>Knows how to start harnesses in one environment.</summary>
internal abstract class Launcher(JobContext job, Environment environment, Sdk sdk) : IAsyncDisposable
{
    public const string External = "beam:env:external:v1";

    private const string Process = "beam:env:process:v1";
    private const string Subprocess = "beam:env:harness_subprocess_python:v1";
    private const string Docker = "beam:env:docker:v1";
    private const string AnyOf = "beam:env:anyof:v1";
    private const int DeepestAnyOf = 8;

    /// <summary>In order of preference.</summary>
    private static readonly string[] Kinds = [External, Process, Subprocess, Docker];

    public JobContext Job { get; } = job;

    public Environment Environment { get; } = environment;

    public Sdk Sdk { get; } = sdk;

    /// <summary>The command, image or pool, for messages.</summary>
    public abstract string Description { get; }

    /// <summary>Where its harnesses find the Fn API.</summary>
    public virtual string Address => Job.Listener.Address(fromDockerVm: false);

    /// <summary>Its harnesses are our child processes, so their exit status can be known.</summary>
    public virtual bool OwnsProcess => true;

    public virtual int MostHarnesses => Job.Settings.Parallelism > 0 ? Job.Settings.Parallelism : Math.Max(1, Job.Slots);

    /// <returns>The ways to run an environment, best first. Only any-of has several.</returns>
    public static IReadOnlyList<Launcher> Choices(JobContext job, string id, Environment environment)
    {
        try
        {
            var sdk = job.Spec.Plan.Sdks.GetValueOrDefault(id);
            var all = Alternatives(environment, 0).ToList();
            var known = all.Where(one => Kinds.Contains(one.Urn)).OrderBy(one => Array.IndexOf(Kinds, one.Urn)).Select(one => For(job, one, sdk)).ToList();
            return known.Count > 0 ? known : throw FailureException.Fatal(
                $"Environment '{id}' is of a kind that cannot be started: {string.Join(", ", all.Select(one => $"'{one.Urn}'").DefaultIfEmpty("an empty any-of"))}. "
                + "Set environment_type to LOOPBACK, EXTERNAL, PROCESS or DOCKER.");
        }
        catch (InvalidProtocolBufferException e)
        {
            throw FailureException.Fatal($"Environment '{id}' has a payload that cannot be read: {e.Message}", e);
        }
    }

    /// <summary>Work before a start that does not count towards its deadline.</summary>
    public virtual Task PrepareAsync() => Task.CompletedTask;

    /// <summary>Starts nothing yet.</summary>
    public abstract IRunningHarness Create(SdkHarness harness);

    public virtual ValueTask DisposeAsync() => ValueTask.CompletedTask;

    private static Launcher For(JobContext job, Environment environment, Sdk sdk) => environment.Urn switch
    {
        External => new ExternalLauncher(job, environment, sdk),
        Process => new ProcessLauncher(job, environment, sdk),
        Subprocess => new SubprocessLauncher(job, environment, sdk),
        _ => new DockerLauncher(job, environment, sdk),
    };

    private static IEnumerable<Environment> Alternatives(Environment environment, int depth)
    {
        if (environment.Urn != AnyOf || depth == DeepestAnyOf)
        {
            return [environment];
        }

        return AnyOfEnvironmentPayload.Parser.ParseFrom(environment.Payload).Environments.SelectMany(alternative =>
        {
            if (alternative.Capabilities.Count == 0)
            {
                alternative.Capabilities.Add(environment.Capabilities);
            }

            if (alternative.Dependencies.Count == 0)
            {
                alternative.Dependencies.Add(environment.Dependencies);
            }

            return Alternatives(alternative, depth + 1);
        });
    }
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
