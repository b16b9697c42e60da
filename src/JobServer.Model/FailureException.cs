using JobServer.Protocol;

namespace JobServer.Model;

/// <summary>
/// A task or job failed, for a reason that is worded for the user. The <see cref="Failure"/> inside can cross from a worker to the
/// coordinator, and its kind decides whether the task is tried again.
/// </summary>
public sealed class FailureException(Failure failure, Exception? cause = null) : Exception(failure.Message, cause)
{
    public FailureException(Failure.Types.Kind kind, string message, Exception? cause = null)
        : this(new Failure { Kind = kind, Message = message }, cause)
    {
    }

    public Failure Failure { get; } = failure;

    /// <summary>A failure that trying again cannot mend.</summary>
    public static FailureException Fatal(string message, Exception? cause = null) => new(Failure.Types.Kind.Fatal, message, cause);
}
