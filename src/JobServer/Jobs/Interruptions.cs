using JobServer.Protocol;

namespace JobServer.Jobs;

/// <summary>Why a job did not outlive its server. It is FAILED and not CANCELLED, which Go's SDK would take for success.</summary>
internal static class Interruptions
{
    private const string Advice = "Submit it again. Only a streaming job with a checkpoint_dir resumes by itself.";

    public static Failure Stopped => new() { Message = $"The job server was stopped before this job ended. {Advice}" };

    public static Failure Crashed => new() { Message = $"The job server crashed, or was killed, before this job ended. {Advice}" };

    public static Failure Forgotten => new()
    {
        Message = "The job server was stopped, and keeps no history (--data-dir). To resume this job, submit it again with the same checkpoint_dir.",
    };

    public static Failure CannotResume(string reason) => new() { Message = $"The job server restarted, and could not resume this job. {reason}" };
}
