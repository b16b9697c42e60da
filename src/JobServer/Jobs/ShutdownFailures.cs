using JobServer.Protocol;

namespace JobServer.Jobs;

/// <summary>
/// The reasons for which a job fails when its server stops or crashes. Such a job is FAILED and not CANCELLED, because Go's client
/// takes CANCELLED for success. See WaitForCompletion in
/// https://github.com/apache/beam/blob/master/sdks/go/pkg/beam/runners/universal/runnerlib/job.go
/// </summary>
internal static class ShutdownFailures
{
    private const string Advice = "Submit it again. Only a streaming job with a checkpoint_dir resumes by itself.";

    public static Failure ServerStopped => new() { Message = $"The job server was stopped before this job ended. {Advice}" };

    public static Failure ServerCrashed => new() { Message = $"The job server crashed, or was killed, before this job ended. {Advice}" };

    /// <summary>The job has checkpoints, but the server's data folder is temporary, so no later server will know of it.</summary>
    public static Failure NoHistoryKept => new()
    {
        Message = "The job server was stopped, and keeps no history (--data-dir). "
            + "To resume this job, submit it again with the same checkpoint_dir.",
    };

    public static Failure UpdateInterrupted(string oldJobId) => new()
    {
        Message = $"The job server restarted before this update took effect. The job {oldJobId} goes on. Submit the update again.",
    };

    public static Failure CannotResume(string reason) =>
        new() { Message = $"The job server restarted, and could not resume this job. {reason}" };
}
