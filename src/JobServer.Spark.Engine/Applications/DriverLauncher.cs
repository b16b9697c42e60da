using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Platform;
using JobServer.Spark.Bridge.Connections;
using JobServer.Spark.Bridge.Messages;
using JobServer.Spark.Jars;
using Microsoft.Extensions.Logging;

namespace JobServer.Spark.Engine.Applications;

/// <summary>Starts a driver for the <see cref="SparkEngine"/> as soon as it is made, and stops it when it is disposed of.</summary>
/// <remarks>
/// <list type="number">
/// <item>It makes a secret that is good for one connection, and writes the jar.</item>
/// <item>It runs <c>spark-submit</c>, which starts ServerDriver.java, beside the server or in the cluster.</item>
/// <item>The driver connects to one of the <see cref="DriverListeners"/>, and presents the secret.</item>
/// <item><see cref="SparkApplication.StartAsync"/> has the driver make its SparkContext.</item>
/// </list>
/// </remarks>
internal sealed class DriverLauncher : IAsyncDisposable
{
    private static readonly TimeSpan ExitWait = TimeSpan.FromSeconds(5);
    private static readonly TimeSpan LateConnectionWait = TimeSpan.FromSeconds(30);
    private static readonly TimeSpan ContextStopTimeout = TimeSpan.FromSeconds(45);

    private readonly CancellationTokenSource _stopping = new();
    private readonly SparkSettings _settings;
    private readonly TimeProvider _time;
    private readonly ILogger _log;
    private volatile SubmitProcess? _process;
    private volatile string _waitingFor = "spark-submit to start the driver";
    private DriverConnection? _connection;
    private string? _folder;

    public DriverLauncher(SubmitArguments arguments, SparkSettings settings, DriverListeners listeners, TimeProvider time, ILogger log)
    {
        Arguments = arguments;
        _settings = settings;
        _time = time;
        _log = log;
        Started = Task.Run(() => StartAsync(listeners));
    }

    public SubmitArguments Arguments { get; }

    /// <summary>Completes when the SparkContext runs, or fails with a <see cref="FailureException"/>.</summary>
    public Task<SparkApplication> Started { get; }

    /// <summary>Whether the application is still starting, or is running.</summary>
    public bool IsUsable => !Started.IsCompleted || (Started.IsCompletedSuccessfully && Started.Result.Driver.IsOpen);

    private string DidNotStart => $"Spark did not start on {Arguments.Master}";

    /// <summary>Says what the start is waiting for, for the messages of a job that waits for it.</summary>
    public string DescribeProgress()
    {
        var text = $"Waiting for {_waitingFor}.";
        if (_process?.LastLine is { } line)
        {
            text += $" spark-submit last said: {line}";
        }

        return text;
    }

    public async ValueTask DisposeAsync()
    {
        await _stopping.CancelAsync();
        await ((Task)Started).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        if (Started.IsCompletedSuccessfully)
        {
            await Started.Result.WaitForBackgroundWorkAsync();
            _log.Info($"Stopping the Spark application {Started.Result.Id}.");
        }

        _connection?.Send(BareCommand.Stop);
        if (_process is not null)
        {
            await _process.WaitOrKillAsync(TimeToStop());
        }

        if (_connection is not null)
        {
            // In cluster mode spark-submit may have ended long ago, and the Stop command may not have been written yet.
            await Task.WhenAny(_connection.Ended, Task.Delay(ExitWait));
            _connection.Dispose();
        }

        _process?.Dispose();
        if (_folder is not null)
        {
            Folders.TryDelete(_folder);
        }

        _stopping.Dispose();
    }

    /// <summary>A driver that gets the Stop command leaves the cluster tidily. One that never connected can only be killed.</summary>
    private TimeSpan TimeToStop()
    {
        if (_connection is null)
        {
            return TimeSpan.Zero;
        }

        return Started.IsCompletedSuccessfully ? ContextStopTimeout : ExitWait;
    }

    private async Task<SparkApplication> StartAsync(DriverListeners listeners)
    {
        using var deadline = new CancellationTokenSource(SparkSettings.ForTimer(_settings.StartTimeout), _time);
        using var deadlineOrStop = CancellationTokenSource.CreateLinkedTokenSource(deadline.Token, _stopping.Token);
        try
        {
            var stream = await SubmitAsync(listeners, deadlineOrStop.Token);
            _connection = new DriverConnection(stream, () => DescribeSubmitAsync(ExitWait), _log);
            _waitingFor = $"the master {Arguments.Master} to accept the application";

            // All other settings were on the command line of spark-submit.
            var conf = new RequestedSparkConf(Arguments.Secrets, DefaultMaster: null, _settings.WorkerMemory, _settings.FnApi)
            {
                OverridesSubmit = true,
            };
            return await SparkApplication.StartAsync(_connection, conf, _time, _log, deadlineOrStop.Token);
        }
        catch (OperationCanceledException) when (deadline.IsCancellationRequested)
        {
            var submit = await DescribeSubmitAsync(TimeSpan.Zero);
            throw FailureException.Fatal(
                $"{DidNotStart} within {_settings.StartTimeout.TotalSeconds:0} s (--spark-start-timeout): "
                + $"the server was waiting for {_waitingFor}. {submit}");
        }
        catch (OperationCanceledException)
        {
            throw FailureException.Fatal($"{DidNotStart}, as the server is stopping.");
        }
        catch (SparkException e)
        {
            var submit = await DescribeSubmitAsync(TimeSpan.Zero);
            throw FailureException.Fatal($"{DidNotStart}: {e.Message}\n{submit}", e);
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            throw FailureException.Fatal($"{DidNotStart}: the server could not write its jar in {_settings.ScratchFolder}: {e.Message}", e);
        }
    }

    /// <summary>May be called only once <c>spark-submit</c> has been started.</summary>
    private Task<string> DescribeSubmitAsync(TimeSpan exitWait) => _process!.DescribeAsync(exitWait);

    /// <summary>Runs <c>spark-submit</c>, and waits for the driver to connect.</summary>
    private async Task<FrameConnection> SubmitAsync(DriverListeners listeners, CancellationToken cancel)
    {
        var program = SparkInstallation.Find(_settings.SparkHome);
        if (program is null)
        {
            throw FailureException.Fatal($"The master is {Arguments.Master}. {SparkInstallation.DescribeMissing(_settings.SparkHome)}");
        }

        var (listener, host) = listeners.Open(Arguments.InCluster);
        using var driver = new ExpectedDriver(listener);
        var (jar, secretFile) = PrepareFiles(driver.Secret);
        if (Arguments.InCluster)
        {
            _waitingFor = $"the driver to start in the cluster and dial {host}:{listener.Port} (--driver-callback-host)";
        }

        _log.Info($"Running {program} for a Spark application on {Arguments.Master}.");
        var commandLine = Arguments.ToCommandLine(jar, secretFile, host, listener.Port);
        var process = new SubmitProcess(program, commandLine, driver.Secret, Arguments.InStandaloneCluster, _settings.SubmitOutput, _log);
        _process = process;

        await WaitForDriverAsync(driver.Connected, process, cancel);
        if (!driver.Connected.IsCompleted)
        {
            var submit = await process.DescribeAsync(ExitWait);
            throw FailureException.Fatal($"{DidNotStart}, using {program}. {submit}");
        }

        if (driver.ProtocolVersion != BridgeListener.ProtocolVersion)
        {
            throw FailureException.Fatal(
                $"The jar {jar} speaks version {driver.ProtocolVersion} of the bridge's protocol, and this server version "
                + $"{BridgeListener.ProtocolVersion}. Stage this server's own beam-job-server.jar.");
        }

        return driver.TakeStream();
    }

    /// <summary>Returns when the driver has connected, or when it no longer can.</summary>
    private async Task WaitForDriverAsync(Task connected, SubmitProcess process, CancellationToken cancel)
    {
        await Task.WhenAny(connected, process.Exited).WaitAsync(cancel);
        if (connected.IsCompleted || !Arguments.InCluster)
        {
            return;
        }

        var exitStatus = await process.Exited;
        if (exitStatus != 0)
        {
            return;
        }

        // In cluster mode, spark-submit may exit with 0 as soon as the cluster has taken the application, and then only the
        // deadline ends the wait. On Kubernetes it waits for the driver, but exits with 0 even if the driver has failed.
        var wait = Arguments.SubmitOutlastsDriver ? LateConnectionWait : Timeout.InfiniteTimeSpan;
        await Task.WhenAny(connected, Task.Delay(wait, _time, cancel));
        cancel.ThrowIfCancellationRequested();
    }

    /// <summary>
    /// The environment of <c>spark-submit</c> does not reach a driver on YARN or Kubernetes, so the secret also goes in the jar, or
    /// beside a staged jar. Executors can read those too, but the secret has been revoked before any of them starts.
    /// </summary>
    private (string Jar, string? SecretFile) PrepareFiles(string secret)
    {
        _folder = Folders.NewPrivate(_settings.ScratchFolder, "spark-");
        if (Arguments.StagedJar is null)
        {
            var jar = Path.Combine(_folder, "beam-job-server.jar");
            ServerJar.WriteForSubmit(jar, Arguments.InCluster ? secret : null);
            return (jar, null);
        }

        if (!Arguments.InCluster || Arguments.InStandaloneCluster)
        {
            return (Arguments.StagedJar, null);
        }

        var secretFile = Path.Combine(_folder, ServerJar.SecretFileName);
        File.WriteAllText(secretFile, secret);
        return (Arguments.StagedJar, secretFile);
    }
}
