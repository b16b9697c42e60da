namespace JobServer.Execution;

/// <summary>
/// What the coordinator uses in place of <c>Task.Run</c>, <c>CancelAsync</c> and <c>ConfigureAwait</c>, which always go to the thread pool.
/// These go to the caller's synchronization context. A server has none, so there they use the thread pool too. The simulation
/// (docs/simulation.md) has one, and can repeat a run only if all of the coordinator's work stays in it.
/// </summary>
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

    /// <summary>Waits for a task to end in any way, and does not throw.</summary>
    public static async Task WaitUntilEndedAsync(Task task) =>
        await task.ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing | ConfigureAwaitOptions.ContinueOnCapturedContext);
}
