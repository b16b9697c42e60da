namespace JobServer.Harness;

/// <summary>The wait that cleaning up uses, which must go on whatever becomes of the thing that it waits for.</summary>
internal static class BoundedWaits
{
    /// <summary>Returns when the task ends in any way, or when the time has passed on the real clock. It never throws.</summary>
    public static async Task WaitQuietlyAsync(this Task task, TimeSpan timeout) =>
        await task.WaitAsync(timeout).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
}
