using JobServer.Model;
using JobServer.Model.Logging;
using Microsoft.Extensions.Logging;

namespace JobServer.Spark.Engine.Applications;

/// <summary>
/// Decides when the server's Spark applications start and stop. Jobs with the same settings share one, and it is kept for
/// <c>--spark-idle-timeout</c> after the last of them, because starting one takes many seconds. Any thread may call it.
/// </summary>
internal sealed class ApplicationPool(SparkSettings settings, TimeProvider time, ILogger log) : IAsyncDisposable
{
    private readonly DriverListeners _listeners = new(settings, log);
    private readonly Lock _lock = new();
    private readonly Dictionary<DriverLauncher, Usage> _applications = [];
    private readonly List<Task> _stopping = [];
    private bool _disposed;

    /// <summary>Finds or starts an application for a job, which must <see cref="Release"/> it.</summary>
    /// <exception cref="FailureException">The server is stopping.</exception>
    public DriverLauncher Acquire(SubmitArguments arguments)
    {
        lock (_lock)
        {
            if (_disposed)
            {
                throw FailureException.Fatal("The server is stopping.");
            }

            var launcher = _applications.Keys.FirstOrDefault(each => each.Arguments.Key == arguments.Key && each.IsUsable);
            launcher ??= Start(arguments);
            var usage = _applications[launcher];
            usage.Jobs++;
            usage.IdleTimer?.Dispose();
            return launcher;
        }
    }

    public void Release(DriverLauncher launcher)
    {
        lock (_lock)
        {
            // It is gone only if the whole pool has been disposed of.
            if (!_applications.TryGetValue(launcher, out var usage))
            {
                return;
            }

            usage.Jobs--;
            if (usage.Jobs > 0)
            {
                return;
            }

            if (!IsWorthKeeping(launcher))
            {
                Stop(launcher);
                return;
            }

            usage.IdlePeriod++;
            var idlePeriod = usage.IdlePeriod;
            var timeout = SparkSettings.ForTimer(settings.IdleTimeout);
            usage.IdleTimer = time.CreateTimer(_ => StopIfStillIdle(launcher, idlePeriod), null, timeout, Timeout.InfiniteTimeSpan);
        }
    }

    public async ValueTask DisposeAsync()
    {
        Task stopped;
        lock (_lock)
        {
            _disposed = true;
            foreach (var launcher in _applications.Keys.ToList())
            {
                Stop(launcher);
            }

            stopped = Task.WhenAll(_stopping);
        }

        await stopped;
        _listeners.Dispose();
    }

    private DriverLauncher Start(SubmitArguments arguments)
    {
        // An idle application may hold every core that the new one needs.
        var idle = _applications.Where(pair => pair.Value.Jobs == 0).Select(pair => pair.Key).ToList();
        foreach (var other in idle)
        {
            Stop(other);
        }

        var launcher = new DriverLauncher(arguments, settings, _listeners, time, log);
        _applications.Add(launcher, new Usage());
        return launcher;
    }

    /// <summary>An idle application is kept only if it runs, and if no other on the same master may be waiting for its cores.</summary>
    private bool IsWorthKeeping(DriverLauncher launcher)
    {
        var isRunning = launcher.Started.IsCompleted && launcher.IsUsable;
        var sharesMaster = _applications.Keys.Any(other => other != launcher && other.Arguments.Master == launcher.Arguments.Master);
        return isRunning && !sharesMaster;
    }

    private void StopIfStillIdle(DriverLauncher launcher, int idlePeriod)
    {
        lock (_lock)
        {
            if (_applications.TryGetValue(launcher, out var usage) && usage.Jobs == 0 && usage.IdlePeriod == idlePeriod)
            {
                Stop(launcher);
            }
        }
    }

    private void Stop(DriverLauncher launcher)
    {
        _applications[launcher].IdleTimer?.Dispose();
        _applications.Remove(launcher);
        _stopping.RemoveAll(task => task.IsCompleted);
        _stopping.Add(Task.Run(() => StopAsync(launcher)));
    }

    private async Task StopAsync(DriverLauncher launcher)
    {
        try
        {
            await launcher.DisposeAsync();
        }
        catch (Exception e)
        {
            log.Warn($"A Spark application on {launcher.Arguments.Master} could not be stopped: {e}");
        }
    }

    private sealed class Usage
    {
        public int Jobs { get; set; }

        public ITimer? IdleTimer { get; set; }

        /// <summary>Counts the times that it became idle. The timer of an earlier time may fire though it has been disposed of.</summary>
        public int IdlePeriod { get; set; }
    }
}
