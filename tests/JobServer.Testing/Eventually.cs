namespace JobServer.Testing;

/// <summary>Waits for what another process does.</summary>
public static class Eventually
{
    /// <summary>Generous, since the machine may be loaded. Only a failing test waits this long.</summary>
    public static TimeSpan Deadline { get; } = TimeSpan.FromMinutes(3);

    public static Task TrueAsync(Func<bool> condition, [System.Runtime.CompilerServices.CallerArgumentExpression(nameof(condition))] string what = "") =>
        TrueAsync(() => Task.FromResult(condition()), what);

    public static async Task TrueAsync(Func<Task<bool>> condition, [System.Runtime.CompilerServices.CallerArgumentExpression(nameof(condition))] string what = "")
    {
        for (var clock = System.Diagnostics.Stopwatch.StartNew(); !await condition(); await Task.Delay(10))
        {
            if (clock.Elapsed > Deadline)
            {
                throw new TimeoutException($"This never came true: {what}");
            }
        }
    }
}
