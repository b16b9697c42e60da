using JobServer.Execution;
using JobServer.Options;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;
using JobServer.Spark.Engine;

namespace JobServer.Jobs;

/// <summary>What the server needs of the planner and the engines.</summary>
internal interface IJobBackend : IAsyncDisposable
{
    /// <returns>Null if the pipeline is refused, with each reason added to <paramref name="problems"/>.</returns>
    Plan? Plan(Pipeline pipeline, JobOptions options, List<string> problems);

    string Print(Plan plan);

    /// <exception cref="Model.FailureException">The options name no engine that exists.</exception>
    EngineChoice ChooseEngine(JobOptions options);

    ICoordinator CreateRun(Submission submission, ExecutionRequest definition, Action<LogLine> log);
}
