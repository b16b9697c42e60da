using System.Collections.Concurrent;
using System.ComponentModel;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Platform;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;
using Environment = JobServer.Protocol.Pipelines.Environment;

namespace JobServer.Harness.Environments;

/// <summary>
/// Starts the harnesses of a DOCKER environment. <c>docker run</c> stays attached to its container, which gives the container's
/// output and exit status without polling.
/// </summary>
internal sealed class DockerLauncher(HarnessContext job, Environment environment, Sdk sdk) : CommandLauncher(job, environment, sdk)
{
    // A shell's exit statuses for a command that it cannot run.
    private const int NotExecutableStatus = 126;
    private const int NotFoundStatus = 127;

    private static readonly TimeSpan PullWarningInterval = TimeSpan.FromSeconds(30);
    private static readonly TimeSpan InspectTimeout = TimeSpan.FromSeconds(30);

    private readonly string _image = DockerPayload.Parser.ParseFrom(environment.Payload).ContainerImage;
    private readonly string _docker = job.Settings.DockerCommand.Length > 0 ? job.Settings.DockerCommand : "docker";
    private readonly TaskCompletionSource _disposed = new(TaskCreationOptions.RunContinuationsAsynchronously);
    private readonly Lock _lock = new();
    private Task? _preparation;
    private Dictionary<string, string> _proxyBypass = [];

    public override string Description => $"image '{_image}', run by '{_docker}'";

    /// <summary>A user who gave no environment options has not chosen Docker, and may not know that there are other ways.</summary>
    public override string StartAdvice =>
        "DOCKER is the SDKs' default environment. Install Docker where the workers run and start it, or name another command with "
        + "--docker-command. Without Docker, set environment_type to PROCESS or EXTERNAL, to beam:env:harness_subprocess_python:v1 "
        + "for Python, or to LOOPBACK if the workers are on the submitting machine.";

    public override string Address => Job.Listener.Address(fromDockerVm: UsesDockerDesktop);

    private bool UsesDockerDesktop =>
        OperatingSystem.IsMacOS() || OperatingSystem.IsWindows() || Job.Variable(BeamVariables.DockerMacContainer) == "1";

    /// <summary>Pulls the image, once for all the harnesses of this environment, or again if Docker could not be run.</summary>
    public override Task PrepareAsync()
    {
        // Docker would take a name that starts with a hyphen for an option.
        if (_image.Length == 0 || _image[0] == '-' || _image.Any(c => char.IsWhiteSpace(c) || char.IsControl(c)))
        {
            throw FailureException.Fatal($"'{_image}' is not the name of a container image. Check environment_config.");
        }

        lock (_lock)
        {
            if (_preparation is null or { IsFaulted: true })
            {
                _preparation = PrepareImageAsync();
            }

            return _preparation;
        }
    }

    public override async ValueTask DisposeAsync()
    {
        _disposed.TrySetResult();
        if (_preparation is not null)
        {
            // The harnesses that waited for it have reported any failure.
            await _preparation.ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        }

        await base.DisposeAsync();
    }

    protected override ChildCommand CommandFor(string workerId, Func<string> privateFolder)
    {
        var container = $"beam-harness-{RandomIds.NewNameSuffix()}";
        List<string> run = [_docker, "run", .. RunOptions(container), _image, .. BootFlags(workerId, Job.Settings.SemiPersistDir)];

        // A container outlives the client that ran it, so it needs a command of its own to end it.
        if (Job.Settings.RetainDockerContainers)
        {
            return new ChildCommand(run) { CleanUp = [_docker, "kill", container] };
        }

        return new ChildCommand(run) { CleanUp = [_docker, "rm", "--force", "--volumes", container] };
    }

    /// <summary>The operator may give a mount in either of Docker's syntaxes: <c>type=bind,src=…</c> or <c>/source:/target</c>.</summary>
    private static string MountOption(string mount)
    {
        var hasKeysAndValues = mount.Contains('=') && mount[0] != '/';
        return hasKeysAndValues ? $"--mount={mount}" : $"--volume={mount}";
    }

    private List<string> RunOptions(string container)
    {
        var settings = Job.Settings;
        List<string> options = [$"--name={container}", $"--label=beam.job-id={Job.Spec.JobId}"];
        if (!settings.RetainDockerContainers)
        {
            options.Add("--rm");
        }

        // Docker refuses a second network beside the host's.
        var operatorChoseNetwork = settings.DockerRunOptions.Any(option => option.Split('=')[0] is "--network" or "--net");
        if (!operatorChoseNetwork)
        {
            options.Add("--network=host");
        }

        if (Job.Variable(BeamVariables.DockerMacContainer) is { } value)
        {
            options.Add($"--env={BeamVariables.DockerMacContainer}={value}");
        }

        options.AddRange(settings.DockerMounts.Select(MountOption));
        options.AddRange(settings.DockerRunOptions);

        // These come last, since they extend any list that the operator's options set.
        options.AddRange(_proxyBypass.Select(variable => $"--env={variable.Key}={variable.Value}"));
        return options;
    }

    private async Task PrepareImageAsync()
    {
        await PullAsync();
        var proxy = new ContainerProxyVariables(Job.Variable, Job.Settings.DockerRunOptions);
        if (!ProxyBypass.IsProxySet(proxy.Get))
        {
            return;
        }

        // The variables that are set on the command line would hide the image's own exemptions, so they must include them.
        foreach (var assignment in await ReadImageVariablesAsync())
        {
            proxy.Add(assignment);
        }

        _proxyBypass = ProxyBypass.Variables(Address, proxy.Get);
    }

    /// <returns>Lines of the form NAME=value, or Docker's error message.</returns>
    private async Task<IEnumerable<string>> ReadImageVariablesAsync()
    {
        var lines = new ConcurrentQueue<string>();
        var command = new ChildCommand([_docker, "image", "inspect", "--format={{range .Config.Env}}{{println .}}{{end}}", _image]);
        var inspect = ChildProcess.Start(command, lines.Enqueue);
        Task ended = Task.WhenAny(inspect.Exit, _disposed.Task);
        await ended.WaitAsync(InspectTimeout, Job.Time).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        await inspect.StopAsync();
        return lines;
    }

    /// <summary>A pull that fails is no error, since the image may exist only locally. If not, <c>docker run</c> fails.</summary>
    private async Task PullAsync()
    {
        var lastLine = "";
        var began = Job.Time.GetTimestamp();
        using var warnings = Job.Time.CreateTimer(_ => WarnOfSlowPull(began, lastLine), null, PullWarningInterval, PullWarningInterval);
        Job.Log.Info($"Pulling image '{_image}'.");
        ChildProcess pull;
        try
        {
            pull = ChildProcess.Start(new ChildCommand([_docker, "pull", _image]), line => lastLine = line);
        }
        catch (Win32Exception e)
        {
            throw DockerIsMissing(e.Message);
        }

        var first = await Task.WhenAny(pull.Exit, _disposed.Task);
        await pull.StopAsync();
        if (first == _disposed.Task)
        {
            return;
        }

        var status = await pull.Exit;
        if (status is NotExecutableStatus or NotFoundStatus)
        {
            throw DockerIsMissing($"it exited with {ChildProcess.DescribeStatus(status)}. {lastLine}");
        }

        if (status != 0)
        {
            Job.Log.Info($"Image '{_image}' could not be pulled, so a local copy will be tried. {lastLine}");
        }
    }

    private void WarnOfSlowPull(long began, string lastLine)
    {
        var elapsed = Job.Time.GetElapsedTime(began);
        Job.Log.Warn($"Still pulling image '{_image}' after {elapsed.TotalSeconds:0} s. {lastLine}");
    }

    private FailureException DockerIsMissing(string reason) =>
        FailureException.Fatal($"The SDK harness ({Description}) could not start: {reason}\n{StartAdvice}");
}
