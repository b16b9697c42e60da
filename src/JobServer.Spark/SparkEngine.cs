using JobServer.Execution;
using JobServer.Model;
using JobServer.Protocol;

namespace JobServer.Spark;

/// <summary>Runs jobs on Spark. One instance serves a whole server, and costs nothing until a job uses it.</summary>
public sealed class SparkEngine(SparkSettings settings, TimeProvider time) : IEngine
{
    public Task<IEngineJob> OpenAsync(JobDefinition job, Action<WorkerEvent> events, CancellationToken cancel) =>
        throw FailureException.Fatal($"{Jars.BridgeClasses.Missing} ({settings.Master}, {time.GetUtcNow()})");

    public ValueTask DisposeAsync() => ValueTask.CompletedTask;
}
