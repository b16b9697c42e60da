using JobServer.Model.Logging;
using Microsoft.Extensions.Logging;

namespace JobServer.Execution;

/// <summary>
/// Removes files that a job no longer needs. One that cannot be removed changes no result, so it gives a warning, and neither
/// fails the job nor hides the reason why it failed.
/// </summary>
internal sealed class Cleanup(ILogger log)
{
    /// <summary>A stream tries again in every round, and one warning says enough.</summary>
    private readonly HashSet<string> _warnedOf = [];

    /// <param name="what">Completes the sentence "... could not be removed".</param>
    public void Run(string what, Action remove)
    {
        try
        {
            remove();
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            Warn(what, e);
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
            Warn(what, e);
        }
    }

    private void Warn(string what, Exception cause)
    {
        if (_warnedOf.Add(what))
        {
            log.Warn($"{what} could not be removed: {cause.Message}");
        }
    }
}
