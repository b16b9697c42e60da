using JobServer.Protocol.Bridge;

namespace JobServer.Spark.Engine.Applications;

/// <summary>
/// Takes what workers send about one job. Calls come in order, on the thread that reads from the driver, so they must not block.
/// </summary>
internal interface IWorkerMessageHandler
{
    /// <summary>A worker's heartbeat says that it is running tasks of the job.</summary>
    void OnTasksRunning();

    void OnMessage(string worker, WorkerMessage message);
}
