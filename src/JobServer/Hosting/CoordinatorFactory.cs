using JobServer.Configuration;
using JobServer.Embedded;
using JobServer.Execution;
using JobServer.JobJars;
using JobServer.Jobs;
using JobServer.Protocol;
using JobServer.Spark.Engine;
using JobServer.Worker;
using Microsoft.Extensions.Logging;

namespace JobServer.Hosting;

/// <summary>
/// The real <see cref="ICoordinatorFactory"/>. It owns the server's two engines, which all jobs share, and makes each one when a
/// job first needs it.
/// </summary>
internal sealed class CoordinatorFactory : ICoordinatorFactory
{
    private readonly TimeProvider _time;
    private readonly Lazy<IEngine> _embeddedEngine;
    private readonly Lazy<IEngine> _sparkEngine;

    /// <param name="scratchFolder">A folder for the engines' files.</param>
    /// <param name="logger">The server's own log.</param>
    public CoordinatorFactory(ServerSettings settings, string scratchFolder, TimeProvider time, ILogger logger)
    {
        _time = time;
        var sparkSettings = settings.Spark with
        {
            ScratchFolder = scratchFolder,
            SubmitOutput = line => logger.ChildOutput("spark-submit", line),
        };
        _sparkEngine = new(() => new SparkEngine(sparkSettings, time, logger));
        _embeddedEngine = new(() =>
        {
            var workerOptions = new WorkerOptions(settings.MemoryLimit, settings.Slots, [scratchFolder], settings.FnApi);
            return new EmbeddedEngine(workerOptions, time);
        });
    }

    public ICoordinator Create(Submission submission, ExecutionRequest request, Action<LogLine> writeLine)
    {
        if (submission.Options.Values.GetString(Submission.JobJarPathOption) is { } jarPath)
        {
            return new JobJarExport(jarPath, submission, request.Artifacts, writeLine, _time);
        }

        var engine = submission.Engine.UseSpark ? _sparkEngine.Value : _embeddedEngine.Value;
        return new Coordinator(request, engine, writeLine, _time);
    }

    public async ValueTask DisposeAsync()
    {
        if (_embeddedEngine.IsValueCreated)
        {
            await _embeddedEngine.Value.DisposeAsync();
        }

        if (_sparkEngine.IsValueCreated)
        {
            await _sparkEngine.Value.DisposeAsync();
        }
    }
}
