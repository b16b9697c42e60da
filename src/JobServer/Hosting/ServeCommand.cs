using System.Runtime.InteropServices;
using JobServer.Configuration;
using JobServer.History;
using JobServer.Model;
using Microsoft.Extensions.Logging;

namespace JobServer.Hosting;

/// <summary>Serves until a signal says to stop. A second signal does not wait for checkpoints.</summary>
internal static class ServeCommand
{
    public static async Task<int> RunAsync(ServerSettings settings)
    {
        // Harnesses and spark-submit inherit the environment.
        Environment.SetEnvironmentVariable(Flags.UiToken.Variable, null);
        Environment.SetEnvironmentVariable(Flags.Conf.Variable, null);

        var stop = new TaskCompletionSource(TaskCreationOptions.RunContinuationsAsynchronously);
        using var hurry = new CancellationTokenSource();
        void OnSignal(PosixSignalContext signal)
        {
            signal.Cancel = true;
            if (!stop.TrySetResult())
            {
                _ = hurry.CancelAsync();
            }
        }

        using var terminate = PosixSignalRegistration.Create(PosixSignal.SIGTERM, OnSignal);
        using var interrupt = PosixSignalRegistration.Create(PosixSignal.SIGINT, OnSignal);
        using var hangUp = PosixSignalRegistration.Create(PosixSignal.SIGHUP, OnSignal);
        Spark.Jars.JarLauncher.WhenGone(() => stop.TrySetResult());
        var logging = Logging.Create(settings);
        try
        {
            await ServeAsync(settings, logging, stop.Task, hurry.Token);
            return 0;
        }
        finally
        {
            // Flushing blocks for ever on a pipe that nobody reads.
            await Task.WhenAny(Task.Run(logging.Dispose), Task.Delay(TimeSpan.FromSeconds(2)));
        }
    }

    private static async Task ServeAsync(ServerSettings settings, ILoggerFactory logging, Task stop, CancellationToken hurry)
    {
        var surroundings = new Surroundings(logging, TimeProvider.System, DataFolder.DefaultRoot);
        await using var server = await ServerHost.StartAsync(settings, surroundings, (work, logger) => new Backend(settings, work, TimeProvider.System, logger));

        // Left alone, the collector would keep a finished job's memory until another job needed it.
        server.Jobs.Idle += () =>
        {
            BufferPool.Large.Clear();
            GC.Collect(GC.MaxGeneration, GCCollectionMode.Aggressive, blocking: true, compacting: true);
        };
        await stop;
        await server.StopAsync(hurry);
    }
}
