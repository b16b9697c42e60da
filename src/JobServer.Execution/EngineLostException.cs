using JobServer.Model;

namespace JobServer.Execution;

/// <summary>
/// The engine can run no more of the job's tasks, as when Spark's driver has died. The <see cref="Coordinator"/> catches it,
/// and opens the job on the engine again if it can.
/// </summary>
/// <param name="failure">What the job fails with otherwise.</param>
internal sealed class EngineLostException(FailureException failure) : Exception(failure.Message, failure)
{
    public FailureException Failure => failure;
}
