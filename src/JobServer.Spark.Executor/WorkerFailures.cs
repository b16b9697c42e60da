using JobServer.Model;
using JobServer.Protocol;

namespace JobServer.Spark.Executor;

/// <summary>Turns the worker's exceptions into failures for the coordinator.</summary>
internal static class WorkerFailures
{
    public static Failure From(Exception error)
    {
        if (error is FailureException known)
        {
            return known.Failure;
        }

        // The message of a disk's error says enough. Anything else is a bug, and needs its stack trace.
        var detail = error is IOException or UnauthorizedAccessException ? error.Message : error.ToString();
        return new Failure
        {
            Kind = Failure.Types.Kind.Runner,
            Message = $"The Beam worker on {Environment.MachineName} failed: {detail}",
        };
    }

    /// <summary>For a task that Spark has not killed. If the worker cancelled it, another attempt may well succeed.</summary>
    public static Failure FromTask(Exception error)
    {
        if (error is not OperationCanceledException)
        {
            return From(error);
        }

        return new Failure
        {
            Kind = Failure.Types.Kind.Lost,
            Message = $"The Beam worker on {Environment.MachineName} stopped the task, as its job or its executor is ending.",
        };
    }
}
