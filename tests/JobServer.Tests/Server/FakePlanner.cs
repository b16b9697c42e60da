using JobServer.Jobs;
using JobServer.Options;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;
using JobServer.Spark.Engine;

namespace JobServer.Tests.Server;

/// <summary>Plans any pipeline. To have one refused, a test puts the problems that it wants in the pipeline's requirements.</summary>
internal sealed class FakePlanner : IPipelinePlanner
{
    public Plan? Plan(Pipeline pipeline, JobOptions options, List<string> problems)
    {
        if (pipeline.Requirements.Count > 0)
        {
            problems.AddRange(pipeline.Requirements);
            return null;
        }

        var collections = pipeline.Components.Pcollections.Values;
        return new Plan
        {
            Environments = { pipeline.Components.Environments },
            Unbounded = collections.Any(collection => collection.IsBounded == IsBounded.Types.Enum.Unbounded),
        };
    }

    public string Print(Plan plan) => "Stage 0: Read\n";

    public EngineChoice ChooseEngine(JobOptions options) => EngineChoice.For(EngineMode.Auto, new SparkSettings(), options.Sent);
}
