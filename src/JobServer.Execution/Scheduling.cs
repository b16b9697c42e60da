namespace JobServer.Execution;

/// <summary>
/// What the coordinator uses in place of <c>Task.Run</c>, <c>CancelAsync</c> and <c>ConfigureAwait</c>, which move work
/// to the thread pool. These methods keep it in the caller's synchronization context.
/// </summary>
/// <remarks>
/// A server has no such context, so there the work goes to the thread pool all the same. The simulation
/// (docs/simulation.md) has one, and can repeat a run only if all of the coordinator's work stays in it.
/// </remarks>
internal static class Scheduling
{
    /// <summary>Returns to the caller first, and then does the work.</summary>
    public static async Task RunAsync(Action work)
    {
        await Task.Yield();
        work();
    }

    /// <inheritdoc cref="RunAsync(Action)"/>
    public static async Task<T> RunAsync<T>(Func<T> work)
    {
        await Task.Yield();
        return work();
    }

    /// <summary>Cancels without running the token's callbacks on the caller's stack.</summary>
    public static Task CancelAsync(CancellationTokenSource source) => RunAsync(source.Cancel);

    /// <summary>Waits until a task has succeeded, failed or been cancelled, and does not throw.</summary>
    public static async Task WaitUntilEndedAsync(Task task) =>
        await task.ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing | ConfigureAwaitOptions.ContinueOnCapturedContext);

    /// <summary>Waits for all the tasks. It returns to the caller first, even if they have all completed.</summary>
    public static async Task<T[]> YieldUntilAllAsync<T>(IEnumerable<Task<T>> tasks) =>
        await Task.WhenAll(tasks).ConfigureAwait(ConfigureAwaitOptions.ForceYielding | ConfigureAwaitOptions.ContinueOnCapturedContext);
}
