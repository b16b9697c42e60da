using JobServer.Execution;
using JobServer.Model;
using JobServer.Platform;
using JobServer.Protocol;
using JobServer.Spark.Bridge.Connections;
using JobServer.Spark.Engine.Applications;
using JobServer.Spark.Engine.Jobs;

namespace JobServer.Spark.Engine;

/// <summary>The engine of a job jar's coordinator. Here the driver came first: it started this process, and then dials it.</summary>
public sealed class JobJarEngine : IEngine
{
    private readonly ParentJvm parent;
    private readonly SparkSettings settings;
    private readonly TimeProvider time;
    private readonly TaskCompletionSource<DriverConnection> dialled = new(TaskCreationOptions.RunContinuationsAsynchronously);
    private SparkApplication? application;

    /// <exception cref="FailureException">No driver started this process.</exception>
    public JobJarEngine(SparkSettings settings, TimeProvider time)
    {
        (this.settings, this.time) = (settings, time);
        try
        {
            parent = new ParentJvm();
        }
        catch (IOException error)
        {
            throw FailureException.Fatal("Only a job jar's driver starts this command. Run the jar with spark-submit.", error);
        }

        ScratchFolder = Folders.NewPrivate(parent.ProgramFolder, "job-");
        parent.Listen(stream => dialled.TrySetResult(new DriverConnection(stream, () => Task.FromResult(""))));
    }

    /// <summary>For the job's files. It goes when the process does, or when the driver tidies up after it.</summary>
    public string ScratchFolder { get; }

    /// <summary>Completes when the driver has ended, or a signal says to stop.</summary>
    public Task Dismissed => parent.Dismissed;

    public async Task<IEngineJob> OpenAsync(ExecutionRequest job, Action<WorkerEvent> events, CancellationToken cancel)
    {
        var options = SparkJobOptions.Read(job.Spec.Options);
        var conf = options.Conf.UnionBy(settings.Conf, pair => pair.Key).Where(pair => pair.Key != "spark.master").ToDictionary();
        try
        {
            var wishes = new RequestedSparkConf(conf, options.MasterOver(settings), settings.WorkerMemory, settings.FnApi);
            application = await SparkApplication.StartAsync(await dialled.Task.WaitAsync(cancel), wishes, time, cancel).WaitAsync(SparkSettings.ForTimer(settings.StartTimeout), time, cancel);
        }
        catch (SparkException error)
        {
            throw FailureException.Fatal($"The SparkContext did not start: {error.Message}", error);
        }
        catch (TimeoutException error)
        {
            throw FailureException.Fatal($"The SparkContext did not start within {settings.StartTimeout.TotalSeconds:0} s (--spark-start-timeout).", error);
        }

        return await SparkEngineJob.OpenAsync(application, job, events, () => { }, cancel);
    }

    public async ValueTask DisposeAsync()
    {
        await (application?.FinishAsync() ?? Task.CompletedTask);
        if (await Task.WhenAny(dialled.Task, Dismissed, Task.Delay(TimeSpan.FromSeconds(10))) == dialled.Task)
        {
            using var driver = await dialled.Task;
            driver.Send(DriverCommand.Stop);
            await Task.WhenAny(driver.Lost, Task.Delay(TimeSpan.FromSeconds(10)));
        }

        Folders.TryDelete(ScratchFolder);
        parent.Dispose();
    }
}
