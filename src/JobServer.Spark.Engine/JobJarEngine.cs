using JobServer.Execution;
using JobServer.Model;
using JobServer.Platform;
using JobServer.Protocol;
using JobServer.Spark.Bridge.Connections;
using JobServer.Spark.Bridge.Messages;
using JobServer.Spark.Engine.Applications;
using JobServer.Spark.Engine.Jobs;
using Microsoft.Extensions.Logging;
using Microsoft.Extensions.Logging.Abstractions;

namespace JobServer.Spark.Engine;

/// <summary>
/// The engine of a job jar's coordinator, which runs one job. Unlike the <see cref="SparkEngine"/> it starts no driver: the driver
/// (JobJar.java) started this process, and connects to it. From there on the two engines work alike.
/// </summary>
public sealed class JobJarEngine : IEngine
{
    private static readonly TimeSpan StopTimeout = TimeSpan.FromSeconds(10);

    private readonly ParentJvm _parent;
    private readonly SparkSettings _settings;
    private readonly TimeProvider _time;
    private readonly ILogger _log;
    private readonly TaskCompletionSource<DriverConnection> _connected = new(TaskCreationOptions.RunContinuationsAsynchronously);
    private SparkApplication? _application;

    /// <param name="log">For what does not belong in the job's messages.</param>
    /// <exception cref="FailureException">No driver started this process.</exception>
    public JobJarEngine(SparkSettings settings, TimeProvider time, ILogger? log = null)
    {
        _settings = settings;
        _time = time;
        _log = log ?? NullLogger.Instance;
        try
        {
            _parent = new ParentJvm(_log);
        }
        catch (IOException e)
        {
            throw FailureException.Fatal("Only a job jar's driver starts this command. Run the jar with spark-submit.", e);
        }

        ScratchFolder = Folders.NewPrivate(_parent.ProgramFolder, "job-");
        _parent.Listen(OnDriverConnected);
    }

    /// <summary>For the job's files. It is inside the program's folder, so the driver removes it if this process is killed.</summary>
    public string ScratchFolder { get; }

    /// <summary>Completes when the driver has ended, or a signal says to stop.</summary>
    public Task StopRequested => _parent.StopRequested;

    public async Task<IEngineJob> OpenAsync(ExecutionRequest job, Action<WorkerEvent> events, CancellationToken cancel)
    {
        var options = SparkJobOptions.Read(job.Spec.Options);
        var conf = options.Conf.UnionBy(_settings.Conf, setting => setting.Key).ToDictionary();
        conf.Remove("spark.master");
        var requested = new RequestedSparkConf(conf, options.ResolveMaster(_settings), _settings.WorkerMemory, _settings.FnApi);

        _application = await StartApplicationAsync(requested, cancel);
        return await SparkEngineJob.OpenAsync(_application, job, events, onDisposed: () => { }, cancel);
    }

    public async ValueTask DisposeAsync()
    {
        if (_application is not null)
        {
            await _application.WaitForBackgroundWorkAsync();
        }

        // If the job was refused at once, the driver may not have connected yet. It must still be told to stop.
        var first = await Task.WhenAny(_connected.Task, StopRequested, Task.Delay(StopTimeout));
        if (first == _connected.Task)
        {
            using var driver = await _connected.Task;
            driver.Send(BareCommand.Stop);
            await Task.WhenAny(driver.Ended, Task.Delay(StopTimeout));
        }

        Folders.TryDelete(ScratchFolder);
        _parent.Dispose();
    }

    private void OnDriverConnected(FrameConnection stream)
    {
        // This process cannot see the driver's output, so it has nothing to add if the connection is lost.
        var driver = new DriverConnection(stream, describeLoss: () => Task.FromResult(""), _log);
        _connected.TrySetResult(driver);
    }

    private async Task<SparkApplication> StartApplicationAsync(RequestedSparkConf requested, CancellationToken cancel)
    {
        var driver = await _connected.Task.WaitAsync(cancel);
        try
        {
            var starting = SparkApplication.StartAsync(driver, requested, _time, _log, cancel);
            return await starting.WaitAsync(SparkSettings.ForTimer(_settings.StartTimeout), _time, cancel);
        }
        catch (SparkException e)
        {
            throw FailureException.Fatal($"The SparkContext did not start: {e.Message}", e);
        }
        catch (TimeoutException e)
        {
            throw FailureException.Fatal(
                $"The SparkContext did not start within {_settings.StartTimeout.TotalSeconds:0} s (--spark-start-timeout).", e);
        }
    }
}
