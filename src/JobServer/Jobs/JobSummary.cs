using JobServer.Protocol;

namespace JobServer.Jobs;

/// <summary>
/// A snapshot of a <see cref="Job"/>'s state and times: one row in a list of jobs, and in the history.
/// The first is made at Run, and each change of state replaces it.
/// </summary>
/// <param name="State">STARTING while the job waits for its turn.</param>
/// <param name="Changed">When the job entered that state.</param>
/// <param name="Started">When its turn first came, or null if it has not.</param>
/// <param name="Error">Why it FAILED, or null in any other state.</param>
internal sealed record JobSummary(
    string Id,
    string Name,
    State State,
    DateTimeOffset Submitted,
    DateTimeOffset Changed,
    DateTimeOffset? Started = null,
    Failure? Error = null)
{
    public DateTimeOffset? Ended => State.IsFinal() ? Changed : null;
}
