global using Severity = JobServer.Protocol.Fn.LogEntry.Types.Severity.Types.Enum;
global using State = JobServer.Protocol.Jobs.JobState.Types.Enum;

namespace JobServer.Jobs;

/// <summary>
/// Helpers for the JobState of Beam's Job API. See beam_job_api.proto in
/// https://github.com/apache/beam/blob/master/model/job-management/src/main/proto/org/apache/beam/model/job_management/v1
/// </summary>
internal static class JobStates
{
    /// <summary>STOPPED is not final: it is the state of a streaming job that resumes when the server starts again.</summary>
    public static bool IsFinal(this State state) =>
        state is State.Done or State.Failed or State.Cancelled or State.Drained or State.Updated;

    /// <summary>The state as Beam spells it, such as "DONE".</summary>
    public static string Name(this State state) => state.ToString().ToUpperInvariant();
}
