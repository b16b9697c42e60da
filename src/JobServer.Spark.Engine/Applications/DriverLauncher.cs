using JobServer.Model;
using JobServer.Platform;
using JobServer.Spark.Bridge.Connections;
using JobServer.Spark.Jars;

namespace JobServer.Spark.Engine.Applications;

/// <summary>A Spark application that this server started, from <c>spark-submit</c> to its end.</summary>
internal sealed class DriverLauncher : IAsyncDisposable
{
    private static readonly TimeSpan Moment = TimeSpan.FromSeconds(5);
    private static readonly TimeSpan LateDial = TimeSpan.FromSeconds(30);
    private static readonly TimeSpan StopPatience = TimeSpan.FromSeconds(45);

    private readonly CancellationTokenSource stopping = new();
    private readonly SparkSettings settings;
    private readonly TimeProvider time;
    private volatile SubmitProcess? process;
    private DriverConnection? connection;
    private string? folder;
    private volatile string waitingFor = "spark-submit to start the driver";

    public DriverLauncher(SubmitArguments submission, SparkSettings settings, Callbacks callbacks, TimeProvider time)
    {
        (SubmitArguments, this.settings, this.time) = (submission, settings, time);
        Started = Task.Run(() => StartAsync(callbacks));
    }

    public SubmitArguments SubmitArguments { get; }

    /// <summary>Fails with a <see cref="FailureException"/>.</summary>
    public Task<SparkApplication> Started { get; }

    /// <summary>It is starting, or it runs.</summary>
    public bool IsUsable => !Started.IsCompleted || (Started.IsCompletedSuccessfully && Started.Result.Driver.IsOpen);

    /// <summary>While it starts: a sentence on what it waits for.</summary>
    public string Progress => $"Waiting for {waitingFor}." + (process?.LastLine is { } line ? $" spark-submit last said: {line}" : "");

    public async ValueTask DisposeAsync()
    {
        await stopping.CancelAsync();
        await ((Task)Started).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        if (Started.IsCompletedSuccessfully)
        {
            await Started.Result.FinishAsync();
        }

        // A driver that is told to stop leaves the cluster tidily. One that never dialled can only be killed.
        connection?.Send(DriverCommand.Stop);
        if (process is not null)
        {
            await process.EndAsync(connection is null ? TimeSpan.Zero : Started.IsCompletedSuccessfully ? StopPatience : Moment);
        }

        if (connection is not null)
        {
            await Task.WhenAny(connection.Lost, Task.Delay(Moment));
            connection.Dispose();
        }

        process?.Dispose();
        if (folder is not null)
        {
            Folders.TryDelete(folder);
        }

        stopping.Dispose();
    }

    private async Task<SparkApplication> StartAsync(Callbacks callbacks)
    {
        using var deadline = new CancellationTokenSource(SparkSettings.ForTimer(settings.StartTimeout), time);
        using var either = CancellationTokenSource.CreateLinkedTokenSource(deadline.Token, stopping.Token);
        var failed = $"Spark did not start on {SubmitArguments.Master}";
        try
        {
            var stream = await SubmitAsync(callbacks, either.Token);
            connection = new DriverConnection(stream, () => process!.DescribeAsync(Moment));
            waitingFor = $"the master {SubmitArguments.Master} to accept the application";
            var wishes = new RequestedSparkConf(SubmitArguments.Secrets, null, settings.WorkerMemory, settings.FnApi) { OverrideSubmit = true };
            return await SparkApplication.StartAsync(connection, wishes, time, either.Token);
        }
        catch (OperationCanceledException) when (deadline.IsCancellationRequested)
        {
            throw FailureException.Fatal(
                $"{failed} within {settings.StartTimeout.TotalSeconds:0} s (--spark-start-timeout): the server was waiting for {waitingFor}. {await process!.DescribeAsync(TimeSpan.Zero)}");
        }
        catch (OperationCanceledException)
        {
            throw FailureException.Fatal($"{failed}, as the server is stopping.");
        }
        catch (SparkException error)
        {
            throw FailureException.Fatal($"{failed}: {error.Message}\n{await process!.DescribeAsync(TimeSpan.Zero)}", error);
        }
        catch (Exception error) when (error is IOException or UnauthorizedAccessException)
        {
            throw FailureException.Fatal($"{failed}: the server could not write its jar in {settings.ScratchFolder}: {error.Message}", error);
        }
    }

    private async Task<FrameStream> SubmitAsync(Callbacks callbacks, CancellationToken cancel)
    {
        var program = SparkInstallation.Find(settings.SparkHome)
            ?? throw FailureException.Fatal($"The master is {SubmitArguments.Master}. {SparkInstallation.Missing(settings.SparkHome)}");
        var (doorway, host) = callbacks.For(SubmitArguments.InCluster);
        var secret = BridgeListener.NewSecret();
        var (jar, ticketFile) = Pack(secret);
        var dialled = new TaskCompletionSource<(FrameStream Stream, int Protocol)>(TaskCreationOptions.RunContinuationsAsynchronously);
        doorway.Expect(secret, (stream, protocol) =>
        {
            if (!dialled.TrySetResult((stream, protocol)))
            {
                stream.Dispose();
            }
        });
        try
        {
            waitingFor = SubmitArguments.InCluster ? $"the driver to start in the cluster and dial {host}:{doorway.Port} (--driver-callback-host)" : waitingFor;
            var arguments = SubmitArguments.Arguments(jar, ticketFile, host, doorway.Port);
            process = new SubmitProcess(program, arguments, secret, openJavaModules: SubmitArguments.InStandaloneCluster, settings.SubmitOutput);

            await Task.WhenAny(dialled.Task, process.Exited).WaitAsync(cancel);
            if (!dialled.Task.IsCompleted && SubmitArguments.InCluster && await process.Exited == 0)
            {
                // It may have left as soon as the cluster took the application. On Kubernetes it also says 0 when the driver has failed.
                await Task.WhenAny(dialled.Task, Task.Delay(SubmitArguments.SubmitOutlastsDriver ? LateDial : Timeout.InfiniteTimeSpan, time, cancel));
                cancel.ThrowIfCancellationRequested();
            }

            if (!dialled.Task.IsCompleted)
            {
                throw FailureException.Fatal($"Spark did not start on {SubmitArguments.Master}, using {program}. {await process.DescribeAsync(Moment)}");
            }

            var (stream, protocol) = await dialled.Task;
            return protocol == BridgeListener.Protocol ? stream : throw FailureException.Fatal(
                $"The jar {jar} speaks version {protocol} of the bridge's protocol, and this server version {BridgeListener.Protocol}. Stage this server's own beam-job-server.jar.");
        }
        catch
        {
            if (!dialled.TrySetCanceled(CancellationToken.None))
            {
                (await dialled.Task).Stream.Dispose();
            }

            throw;
        }
        finally
        {
            doorway.Revoke(secret);
        }
    }

    // The environment does not reach a driver on YARN or Kubernetes. Executors can read the jar, but by then the ticket is spent.
    private (string Jar, string? TicketFile) Pack(string secret)
    {
        folder = Folders.NewPrivate(settings.ScratchFolder, "spark-");
        if (SubmitArguments.StagedJar is null)
        {
            var jar = Path.Combine(folder, "beam-job-server.jar");
            ServerJar.WriteForSubmit(jar, SubmitArguments.InCluster ? secret : null);
            return (jar, null);
        }

        if (!SubmitArguments.InCluster || SubmitArguments.InStandaloneCluster)
        {
            return (SubmitArguments.StagedJar, null);
        }

        var ticket = Path.Combine(folder, ServerJar.TicketName);
        File.WriteAllText(ticket, secret);
        return (SubmitArguments.StagedJar, ticket);
    }
}
