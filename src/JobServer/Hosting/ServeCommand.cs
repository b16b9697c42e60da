using System.Runtime.InteropServices;
using JobServer.Configuration;
using JobServer.History;
using JobServer.Model;
using JobServer.Spark.Jars;
using Microsoft.Extensions.Logging;

namespace JobServer.Hosting;

/// <summary>
/// The default command: runs a <see cref="ServerHost"/> until a signal asks it to stop. After a second signal, the server does not
/// wait for streaming jobs to take their checkpoints.
/// </summary>
internal static class ServeCommand
{
    private static readonly TimeSpan LogFlushTimeout = TimeSpan.FromSeconds(2);

    public static async Task<int> RunAsync(ServerSettings settings)
    {
        // These may hold secrets, and SDK harnesses and spark-submit inherit the server's environment.
        Environment.SetEnvironmentVariable(Flags.UiToken.Variable, null);
        Environment.SetEnvironmentVariable(Flags.Conf.Variable, null);

        var stopRequested = new TaskCompletionSource(TaskCreationOptions.RunContinuationsAsynchronously);
        using var skipCheckpoints = new CancellationTokenSource();
        void OnSignal(PosixSignalContext signal)
        {
            // Otherwise the runtime would end the process at once.
            signal.Cancel = true;
            var isFirstRequest = stopRequested.TrySetResult();
            if (!isFirstRequest)
            {
                _ = skipCheckpoints.CancelAsync();
            }
        }

        using var sigterm = PosixSignalRegistration.Create(PosixSignal.SIGTERM, OnSignal);
        using var sigint = PosixSignalRegistration.Create(PosixSignal.SIGINT, OnSignal);
        using var sighup = PosixSignalRegistration.Create(PosixSignal.SIGHUP, OnSignal);

        // A server that was started by "java -jar" stops when that JVM has gone.
        JarLauncher.WhenJvmEnds(() => stopRequested.TrySetResult());

        var logging = ConsoleLogging.Create(settings);
        try
        {
            await ServeAsync(settings, logging, stopRequested.Task, skipCheckpoints.Token);
            return CommandLine.Succeeded;
        }
        finally
        {
            // Disposing flushes the log, which blocks for ever on a pipe that nobody reads.
            await Task.WhenAny(Task.Run(logging.Dispose), Task.Delay(LogFlushTimeout));
        }
    }

    private static async Task ServeAsync(
        ServerSettings settings, ILoggerFactory logging, Task stopRequested, CancellationToken skipCheckpoints)
    {
        var dependencies = new HostDependencies(
            logging,
            TimeProvider.System,
            DataFolder.DefaultRoot,
            new PipelinePlanner(settings),
            (scratchFolder, logger) => new CoordinatorFactory(settings, scratchFolder, TimeProvider.System, logger));
        await using var server = await ServerHost.StartAsync(settings, dependencies);
        server.Jobs.Idle += ReturnMemoryToSystem;
        await stopRequested;
        await server.StopAsync(skipCheckpoints);
    }

    /// <summary>Left alone, the garbage collector would keep a finished job's memory until another job needed it.</summary>
    private static void ReturnMemoryToSystem()
    {
        BufferPool.Large.Clear();
        GC.Collect(GC.MaxGeneration, GCCollectionMode.Aggressive, blocking: true, compacting: true);
    }
}
