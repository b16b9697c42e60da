global using Severity = JobServer.Protocol.Fn.LogEntry.Types.Severity.Types.Enum;
global using State = JobServer.Protocol.Jobs.JobState.Types.Enum;

namespace JobServer.Jobs;

internal static class JobStates
{
    /// <summary>STOPPED is not final here: it is a streaming job that resumes when the server starts again.</summary>
    public static bool IsFinal(this State state) => state is State.Done or State.Failed or State.Cancelled or State.Drained;

    /// <summary>As Beam writes it: "DONE".</summary>
    public static string Name(this State state) => state.ToString().ToUpperInvariant();
}
