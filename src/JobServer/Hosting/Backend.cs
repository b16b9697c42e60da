using JobServer.Configuration;
using JobServer.Embedded;
using JobServer.Execution;
using JobServer.Jobs;
using JobServer.Options;
using JobServer.Planning;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;
using JobServer.Spark.Engine;
using JobServer.Worker;
using Microsoft.Extensions.Logging;

namespace JobServer.Hosting;

/// <summary>Joins the server to the planner and the engines. An engine is made when a job first needs it.</summary>
internal sealed class Backend : IJobBackend
{
    private readonly ServerSettings _settings;
    private readonly SparkSettings _sparkSettings;
    private readonly TimeProvider _time;
    private readonly Lazy<IEngine> _embedded;
    private readonly Lazy<IEngine> _spark;

    /// <param name="scratch">A folder for the engines' files.</param>
    public Backend(ServerSettings settings, string scratch, TimeProvider time, ILogger logger)
    {
        (_settings, _time) = (settings, time);
        _sparkSettings = settings.Spark with { ScratchFolder = scratch, SubmitOutput = line => logger.ChildOutput("spark-submit", line) };
        _embedded = new(() => new EmbeddedEngine(new WorkerOptions(settings.MemoryLimit, settings.Slots, [scratch], settings.FnApi), time));
        _spark = new(() => new SparkEngine(_sparkSettings, time));
    }

    public Plan? Plan(Pipeline pipeline, JobOptions options, List<string> problems)
    {
        try
        {
            return Planner.Plan(pipeline, _settings.PlannerLimits, expandReshuffles: options.Values.GetString("update_compatibility_version") is { Length: > 0 });
        }
        catch (PipelineRefusedException refusal)
        {
            problems.AddRange(refusal.Problems);
            return null;
        }
    }

    public string Print(Plan plan) => PlanPrinter.Print(plan);

    public EngineChoice ChooseEngine(JobOptions options) => EngineChoice.For(
        options.Values.Has("output_executable_path") ? EngineMode.Spark : _settings.Get(Flags.Engine), _sparkSettings, options.Sent);

    public ICoordinator CreateRun(Submission submission, ExecutionRequest definition, Action<LogLine> log) =>
        submission.Options.Values.GetString("output_executable_path") is { } jar
            ? new JobJars.JobJarWrite(jar, submission, definition, log)
            : new Coordinator(definition, (submission.Engine.UseSpark ? _spark : _embedded).Value, log, _time);

    public async ValueTask DisposeAsync()
    {
        foreach (var engine in new[] { _embedded, _spark }.Where(engine => engine.IsValueCreated))
        {
            await engine.Value.DisposeAsync();
        }
    }
}
