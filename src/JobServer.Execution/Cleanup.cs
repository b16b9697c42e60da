using System.Collections.Concurrent;
using JobServer.Model.Logging;
using Microsoft.Extensions.Logging;

namespace JobServer.Execution;

/// <summary>
/// Removes files that a job no longer needs. A file that cannot be removed changes no result, so the failure is logged
/// as a warning. It neither fails the job nor hides the reason why the job failed. Any thread may call it.
/// </summary>
internal sealed class Cleanup(ILogger log)
{
    /// <summary>A streaming job tries again in every round, so each kind of failure is logged only once.</summary>
    private readonly ConcurrentDictionary<string, bool> _alreadyLogged = [];

    /// <param name="what">The subject of the sentence "... could not be removed".</param>
    public void Run(string what, Action remove)
    {
        try
        {
            remove();
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            WarnOnce(what, e);
        }
    }

    /// <inheritdoc cref="Run"/>
    public async Task RunAsync(string what, Func<ValueTask> remove)
    {
        try
        {
            await remove();
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            WarnOnce(what, e);
        }
    }

    /// <inheritdoc cref="Run"/>
    public void WarnOnce(string what, Exception cause)
    {
        if (_alreadyLogged.TryAdd(what, true))
        {
            log.Warn($"{what} could not be removed: {cause.Message}");
        }
    }
}
