namespace JobServer.Execution.Rounds;

/// <summary>
/// A stage or side input read output that had been lost, and that came out differently when the engine computed it
/// again. It does not fail the job: <see cref="Round"/> catches it and recovers.
/// </summary>
internal sealed class ChangedInputException(IEnumerable<long> steps) : Exception("A task read output that had been computed again.")
{
    /// <summary>The steps whose output has changed.</summary>
    public IReadOnlyList<long> Steps { get; } = [.. steps];
}
