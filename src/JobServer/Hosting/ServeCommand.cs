using System.Runtime.InteropServices;
using JobServer.Configuration;
using JobServer.History;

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
        using var logging = Logging.Create(settings);
        var surroundings = new Surroundings(logging, TimeProvider.System, DataFolder.DefaultRoot);
        await using var server = await ServerHost.StartAsync(settings, surroundings, (work, logger) => new Backend(settings, work, TimeProvider.System, logger));
        await stop.Task;
        await server.StopAsync(hurry.Token);
        return 0;
    }
}
