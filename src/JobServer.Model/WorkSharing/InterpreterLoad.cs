namespace JobServer.Model.WorkSharing;

/// <summary>
/// Tells a Python bundle that keeps its interpreter busy from one that waits, or computes in native code. The thread that answers a
/// progress request needs the interpreter several times, and a busy one is given up only every 5 ms.
/// </summary>
public sealed class InterpreterLoad
{
    /// <summary>Below this a slow answer says more about the machine than the bundle.</summary>
    private const int BusyElementsPerSecond = 5_000;
    private const int LastThree = 0b111;
    private static readonly TimeSpan SlowAnswer = TimeSpan.FromMilliseconds(10);

    /// <summary>A bit for each answer that was slow, the latest lowest. Until it is known to be idle, the interpreter counts as busy.</summary>
    private int _slow = LastThree;

    public void Answered(TimeSpan after) => _slow = ((_slow << 1) | (after >= SlowAnswer ? 1 : 0)) & LastThree;

    public bool IsBusy(double elements, TimeSpan elapsed) => int.PopCount(_slow) >= 2 && elements > BusyElementsPerSecond * elapsed.TotalSeconds;
}
