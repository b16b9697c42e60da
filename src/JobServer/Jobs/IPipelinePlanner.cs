using JobServer.Options;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;
using JobServer.Spark.Engine;

namespace JobServer.Jobs;

/// <summary>
/// Decides how and where a pipeline will run. <see cref="Admission"/> calls it during Prepare, from any thread.
/// The server's tests replace it, so that they need no real pipeline.
/// </summary>
internal interface IPipelinePlanner
{
    /// <returns>Null if the pipeline is refused, with each reason added to <paramref name="problems"/>.</returns>
    Plan? Plan(Pipeline pipeline, JobOptions options, List<string> problems);

    /// <summary>Describes a plan for the user, who asks for that with the option <c>test_mode</c>.</summary>
    string Print(Plan plan);

    /// <exception cref="Model.FailureException">The options name no engine that exists.</exception>
    EngineChoice ChooseEngine(JobOptions options);
}
