namespace JobServer.Spark.Bridge;

/// <summary>What the engine and an executor's worker both assume when no setting gives the worker's memory limit.</summary>
public static class WorkerMemory
{
    public const long DefaultBytesPerSlot = 256L << 20;
}
