using JobServer.Configuration;
using JobServer.Jobs;
using JobServer.Options;
using JobServer.Planning;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;
using JobServer.Spark.Engine;

namespace JobServer.Hosting;

/// <summary>The real <see cref="IPipelinePlanner"/>: calls the planner and chooses the engine, with this server's flags.</summary>
internal sealed class PipelinePlanner(ServerSettings settings) : IPipelinePlanner
{
    public Plan? Plan(Pipeline pipeline, JobOptions options, List<string> problems)
    {
        var expandReshuffles = !string.IsNullOrEmpty(options.Values.GetString("update_compatibility_version"));
        try
        {
            return Planner.Plan(pipeline, settings.PlannerLimits, expandReshuffles);
        }
        catch (PipelineRefusedException e)
        {
            problems.AddRange(e.Problems);
            return null;
        }
    }

    public string Print(Plan plan) => PlanPrinter.Print(plan);

    public EngineChoice ChooseEngine(JobOptions options)
    {
        // A job jar can only ever run on Spark, whatever engines this server has.
        var mode = options.Values.Has(Submission.JobJarPathOption) ? EngineMode.Spark : settings.Get(Flags.Engine);
        return EngineChoice.For(mode, settings.Spark, options.Sent);
    }
}
