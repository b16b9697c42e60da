namespace JobServer.Model.WorkSharing;

/// <summary>
/// Distinguishes a Python bundle that keeps its interpreter busy from one that waits, or computes in native code. The worker
/// has one for each bundle, and feeds it the time that each progress request took.
/// </summary>
/// <remarks>
/// The harness's thread that answers a request needs the interpreter lock several times, and a busy thread gives that up only
/// every 5 ms, Python's default switch interval. Slow answers are therefore a sign of a busy interpreter. This is a heuristic:
/// a wrong guess costs speed, and never changes a result.
/// </remarks>
public sealed class InterpreterLoad
{
    /// <summary>Below this rate, a slow answer is more likely due to a loaded machine than to the bundle.</summary>
    private const int MinBusyElementsPerSecond = 5_000;

    /// <summary>How many of the last three answers must have been slow.</summary>
    private const int MinSlowAnswers = 2;

    private const int LastThreeAnswers = 0b111;

    private static readonly TimeSpan MinSlowLatency = TimeSpan.FromMilliseconds(10);

    /// <summary>A bit for each slow answer, the latest lowest. The interpreter counts as busy until it is seen to be idle.</summary>
    private int _slowAnswers = LastThreeAnswers;

    public void RecordAnswer(TimeSpan latency)
    {
        var latest = latency >= MinSlowLatency ? 1 : 0;
        _slowAnswers = ((_slowAnswers << 1) | latest) & LastThreeAnswers;
    }

    /// <param name="elements">The sum of the bundle's element counts so far.</param>
    /// <param name="elapsed">How long the bundle has run.</param>
    public bool IsBusy(double elements, TimeSpan elapsed) =>
        int.PopCount(_slowAnswers) >= MinSlowAnswers && elements > MinBusyElementsPerSecond * elapsed.TotalSeconds;
}
