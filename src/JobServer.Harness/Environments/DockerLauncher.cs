using System.Collections.Concurrent;
using System.ComponentModel;
using System.Diagnostics.CodeAnalysis;
using JobServer.Harness.Services;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Platform;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;
using Environment = JobServer.Protocol.Pipelines.Environment;
using Severity = JobServer.Protocol.Fn.LogEntry.Types.Severity.Types.Enum;

namespace JobServer.Harness.Environments;

/// <summary>DOCKER. <c>docker run</c> stays attached, which gives the container's output and exit status without polling.</summary>
[SuppressMessage("Design", "CA1001", Justification = "It is disposed asynchronously.")]
internal sealed class DockerLauncher(HarnessContext job, Environment environment, Sdk sdk) : CommandLauncher(job, environment, sdk)
{
    private static readonly TimeSpan Reminder = TimeSpan.FromSeconds(30);
    private static readonly TimeSpan InspectTimeout = TimeSpan.FromSeconds(30);

    private readonly string _image = DockerPayload.Parser.ParseFrom(environment.Payload).ContainerImage;
    private readonly string _docker = job.Settings.DockerCommand is { Length: > 0 } command ? command : "docker";
    private readonly TaskCompletionSource _disposed = new(TaskCreationOptions.RunContinuationsAsynchronously);
    private readonly Lock _lock = new();
    private Task? _preparation;
    private Dictionary<string, string> _proxyBypass = [];

    public override string Description => $"image '{_image}', run by '{_docker}'";

    public override string Address =>
        Job.Listener.Address(fromDockerVm: OperatingSystem.IsMacOS() || OperatingSystem.IsWindows() || Job.Variable("DOCKER_MAC_CONTAINER") == "1");

    public override Task PrepareAsync()
    {
        // Docker would take such a name for an option.
        if (_image.Length == 0 || _image[0] == '-' || _image.Any(c => char.IsWhiteSpace(c) || char.IsControl(c)))
        {
            throw FailureException.Fatal($"'{_image}' is not the name of a container image. Check environment_config.");
        }

        lock (_lock)
        {
            return _preparation ??= PrepareImageAsync();
        }
    }

    public override async ValueTask DisposeAsync()
    {
        _disposed.TrySetResult();
        await (_preparation ?? Task.CompletedTask).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        await base.DisposeAsync();
    }

    protected override ChildCommand CommandFor(string workerId, Func<string> ownFolder)
    {
        var settings = Job.Settings;
        var name = $"beam-harness-{Registry.NewSecret()[..12]}";
        List<string> run = [_docker, "run", $"--name={name}", $"--label=beam.job-id={Job.Spec.JobId}"];
        if (!settings.RetainDockerContainers)
        {
            run.Add("--rm");
        }

        // Docker refuses a second network beside the host's.
        if (!settings.DockerRunOptions.Any(option => option.Split('=')[0] is "--network" or "--net"))
        {
            run.Add("--network=host");
        }

        if (Job.Variable("DOCKER_MAC_CONTAINER") is { } mac)
        {
            run.Add($"--env=DOCKER_MAC_CONTAINER={mac}");
        }

        run.AddRange(settings.DockerMounts.Select(mount => mount.Contains('=') && mount[0] != '/' ? $"--mount={mount}" : $"--volume={mount}"));
        run.AddRange(settings.DockerRunOptions);

        // These come last, since they extend any list that the operator's options set.
        run.AddRange(_proxyBypass.Select(variable => $"--env={variable.Key}={variable.Value}"));
        run.AddRange([_image, .. BootFlags(workerId, settings.SemiPersistDir)]);
        return new ChildCommand(run) { CleanUp = settings.RetainDockerContainers ? [_docker, "kill", name] : [_docker, "rm", "--force", "--volumes", name] };
    }

    private async Task PrepareImageAsync()
    {
        await PullAsync();
        var proxy = new ContainerProxy(Job.Variable, Job.Settings.DockerRunOptions);
        if (!ProxyBypass.IsProxySet(proxy.Variable))
        {
            return;
        }

        // The variables that we set would hide the image's own exemptions.
        foreach (var variable in await ImageVariablesAsync())
        {
            proxy.Add(variable);
        }

        _proxyBypass = ProxyBypass.Variables(Address, proxy.Variable);
    }

    /// <returns>Lines of the form NAME=value, or Docker's complaint.</returns>
    private async Task<IEnumerable<string>> ImageVariablesAsync()
    {
        var lines = new ConcurrentQueue<string>();
        var command = new ChildCommand([_docker, "image", "inspect", "--format={{range .Config.Env}}{{println .}}{{end}}", _image]);
        var inspect = ChildProcess.Start(command, lines.Enqueue);
        Task ended = Task.WhenAny(inspect.Exit, _disposed.Task);
        await ended.WaitAsync(InspectTimeout, Job.Time).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        await inspect.StopAsync();
        return lines;
    }

    /// <summary>A failure is left for <c>docker run</c> to judge, as the image may exist only locally.</summary>
    private async Task PullAsync()
    {
        var latest = "";
        var began = Job.Time.GetTimestamp();
        using var reminder = Job.Time.CreateTimer(
            _ => Job.Log.Warn($"Still pulling image '{_image}' after {Job.Time.GetElapsedTime(began).TotalSeconds:0} s. {latest}"), null, Reminder, Reminder);
        ChildProcess pull;
        try
        {
            Job.Log.Info($"Pulling image '{_image}'.");
            pull = ChildProcess.Start(new ChildCommand([_docker, "pull", _image]), line => latest = line);
        }
        catch (Win32Exception e)
        {
            throw NoDocker(e.Message);
        }

        var status = await Task.WhenAny(pull.Exit, _disposed.Task) == pull.Exit ? await pull.Exit : 0;
        await pull.StopAsync();
        if (status is 126 or 127)
        {
            throw NoDocker($"it exited with {ChildProcess.Status(status)}. {latest}");
        }

        if (status != 0)
        {
            Job.Log.Info($"Image '{_image}' could not be pulled, so a local copy will be tried. {latest}");
        }
    }

    private FailureException NoDocker(string why) => FailureException.Fatal(
        $"The SDK harness ({Description}) could not start: {why}\n"
        + "Install Docker where the workers run, name its command with --docker-command, or set environment_type to LOOPBACK, EXTERNAL or PROCESS.");
}
