using JobServer.Spark.Bridge;

namespace JobServer.Spark.Engine.Applications;

/// <summary>
/// Fits the worker into an executor's memory overhead. YARN and Kubernetes kill an executor that uses more than its heap and its
/// overhead together, and the worker and the SDK's harnesses, being separate processes, count against the overhead.
/// </summary>
/// <param name="WorkerMemoryLimit">How many bytes of data the worker may keep in memory.</param>
/// <param name="OverheadToRequest">A value for <c>spark.executor.memoryOverhead</c>, if the user has left that open.</param>
/// <param name="Warning">For each job's messages, if the overhead is too small.</param>
internal sealed record MemoryOverheadPlan(long WorkerMemoryLimit, string? OverheadToRequest, string? Warning)
{
    public const string OverheadKey = "spark.executor.memoryOverhead";

    private const long Mebibyte = 1 << 20;
    private const long MinWorkerMemory = 32 * Mebibyte;

    // What the overhead must hold besides the worker's data.
    private const long JvmOffHeapBytes = 256 * Mebibyte;
    private const long WorkerCodeBytes = 96 * Mebibyte;
    private const long HarnessBytesPerSlot = 512 * Mebibyte;

    // Of the room in a given overhead, the worker gets one part and the harnesses two.
    private const int PartsOfRoom = 3;

    // Spark's own defaults.
    private const long DefaultHeapBytes = 1024 * Mebibyte;
    private const long DefaultMinOverheadBytes = 384 * Mebibyte;
    private const double DefaultOverheadFactor = 0.1;

    /// <param name="contextExists">If it does, no setting can be changed.</param>
    /// <param name="requestedLimit">The server's <c>--memory-limit</c>, if it was given.</param>
    public static MemoryOverheadPlan For(SparkConfReader conf, int slots, bool contextExists, long? requestedLimit)
    {
        var chosenOverhead = conf.GetBytes(OverheadKey) ?? conf.GetBytes("spark.yarn.executor.memoryOverhead");
        if (chosenOverhead is not null)
        {
            return FitInto(chosenOverhead.Value, requestedLimit);
        }

        var chosenFactor = ChosenFactor(conf);
        var heap = conf.GetBytes("spark.executor.memory") ?? DefaultHeapBytes;
        var minOverhead = conf.GetBytes("spark.executor.minMemoryOverhead") ?? DefaultMinOverheadBytes;
        var sparksOverhead = Math.Max(minOverhead, (long)(heap * (chosenFactor ?? DefaultOverheadFactor)));
        if (chosenFactor is not null || contextExists)
        {
            return FitInto(sparksOverhead, requestedLimit);
        }

        // Nobody has chosen the overhead, so it is raised by all that Beam adds to an executor.
        var limit = requestedLimit ?? slots * WorkerMemory.DefaultBytesPerSlot;
        var overhead = sparksOverhead + WorkerCodeBytes + limit + (slots * HarnessBytesPerSlot);
        return new MemoryOverheadPlan(limit, $"{overhead / Mebibyte}m", Warning: null);
    }

    private static double? ChosenFactor(SparkConfReader conf)
    {
        var factor = conf.GetFraction("spark.executor.memoryOverheadFactor");
        if (factor is not null)
        {
            return factor;
        }

        // In cluster mode spark-submit itself sets Kubernetes' older factor to the default, which is then no choice of the user's.
        var olderFactor = conf.GetFraction("spark.kubernetes.memoryOverheadFactor");
        return olderFactor is DefaultOverheadFactor ? null : olderFactor;
    }

    private static MemoryOverheadPlan FitInto(long overhead, long? requestedLimit)
    {
        var room = overhead - JvmOffHeapBytes - WorkerCodeBytes;
        long limit;
        bool isTooSmall;
        if (requestedLimit is { } requested)
        {
            limit = Math.Min(requested, Math.Max(room, MinWorkerMemory));
            isTooSmall = limit < requested;
        }
        else
        {
            limit = Math.Max(room / PartsOfRoom, MinWorkerMemory);
            isTooSmall = limit == MinWorkerMemory;
        }

        if (!isTooSmall)
        {
            return new MemoryOverheadPlan(limit, OverheadToRequest: null, Warning: null);
        }

        var warning = $"The executors' memory overhead is {overhead / Mebibyte} MiB, which holds the Beam worker and the SDK's "
            + $"harnesses too, so the worker keeps only {limit / Mebibyte} MiB of data in memory. Raise {OverheadKey}.";
        return new MemoryOverheadPlan(limit, OverheadToRequest: null, warning);
    }
}
