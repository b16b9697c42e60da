using JobServer.Protocol;

namespace JobServer.Execution.Rounds;

/// <summary>
/// Tells the workers which attempts counted, so that they can free what the others left: a duplicate that speculation started,
/// output that was computed again, or a round that failed. Only the <see cref="RoundLoop"/> calls it, between rounds.
/// </summary>
internal sealed class AttemptSettler(RoundContext context)
{
    /// <summary>Rounds may be far shorter than this, and nothing waits for the space, so several share one message.</summary>
    private const long MinIntervalMillis = 10_000;

    private readonly List<string> _countedAttempts = [];
    private long _lastSettledStep;
    private long _settledAt = context.Now;

    /// <param name="reports">The reports of the round's attempts that count.</param>
    public void AddRound(IEnumerable<TaskReport> reports) => _countedAttempts.AddRange(reports.Select(report => report.Attempt));

    public async Task SettleIfDueAsync(CancellationToken cancel)
    {
        if (context.LastStepId == _lastSettledStep || context.Now < _settledAt + MinIntervalMillis)
        {
            return;
        }

        var settlement = new Settlement
        {
            FirstStep = _lastSettledStep + 1,
            LastStep = context.LastStepId,
            CountedAttempts = { _countedAttempts },
        };
        _countedAttempts.Clear();
        _lastSettledStep = settlement.LastStep;
        _settledAt = context.Now;
        await context.Engine.CommitAsync(new Commit { Settlement = settlement }, cancel);
    }
}
