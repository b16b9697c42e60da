using System.Diagnostics;
using System.Runtime.CompilerServices;

namespace JobServer.Testing;

/// <summary>Polls for something that another process does, where a test has no event to wait for.</summary>
public static class Eventually
{
    private static readonly TimeSpan PollInterval = TimeSpan.FromMilliseconds(10);

    /// <summary>The limit on any wait in a test. It is generous, since the machine may be loaded and only a failure reaches it.</summary>
    public static TimeSpan Deadline { get; } = TimeSpan.FromMinutes(3);

    public static Task TrueAsync(Func<bool> condition, [CallerArgumentExpression(nameof(condition))] string what = "") =>
        TrueAsync(() => Task.FromResult(condition()), what);

    public static async Task TrueAsync(Func<Task<bool>> condition, [CallerArgumentExpression(nameof(condition))] string what = "")
    {
        var waited = Stopwatch.StartNew();
        while (!await condition())
        {
            if (waited.Elapsed > Deadline)
            {
                throw new TimeoutException($"This never came true: {what}");
            }

            await Task.Delay(PollInterval);
        }
    }
}
