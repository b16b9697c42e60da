using System.Globalization;
using Google.Protobuf.WellKnownTypes;
using Grpc.Core;
using JobServer.Configuration;
using JobServer.Hosting;
using JobServer.Jobs;
using JobServer.Model;
using JobServer.Options;
using JobServer.Protocol;
using JobServer.Protocol.Jobs;
using Microsoft.Extensions.Logging;
using Importance = JobServer.Protocol.Jobs.JobMessage.Types.MessageImportance;

namespace JobServer.Api;

/// <summary>Beam's JobService.</summary>
internal sealed class JobApi(Admission admission, Preparations preparations, JobRegistry registry, Listeners listeners, TimeProvider time, ILogger logger)
    : JobService.JobServiceBase
{
    /// <summary>Spelled out, because building Beam's descriptors to ask them takes a tenth of the server's start.</summary>
    public const string ServiceName = "org.apache.beam.model.job_management.v1.JobService";

    private const int PageSize = 256;

    // Java's client takes CANCELLING as final, so Cancel gives the job a moment to reach CANCELLED.
    private static readonly TimeSpan CancelWait = TimeSpan.FromSeconds(3);

    public override Task<DescribePipelineOptionsResponse> DescribePipelineOptions(DescribePipelineOptionsRequest request, ServerCallContext context) =>
        Task.FromResult(OptionCatalog.Describe());

    public override Task<PrepareJobResponse> Prepare(PrepareJobRequest request, ServerCallContext context)
    {
        // Better now than after the client has staged gigabytes.
        registry.CheckRoom();
        try
        {
            var submission = admission.Admit(request.Pipeline, request.PipelineOptions, request.JobName);
            var dialledLocalhost = context.GetHttpContext().Request.Host.Host.Equals("localhost", StringComparison.OrdinalIgnoreCase);
            submission.Options.Harness.ClientDialledLocalhost = dialledLocalhost && submission.Options.IsLoopback;
            var preparation = preparations.Add(submission);
            return Task.FromResult(new PrepareJobResponse
            {
                PreparationId = preparation.Submission.Id,
                StagingSessionToken = preparation.Token,
                ArtifactStagingEndpoint = new() { Url = StagingAddress(context) },
            });
        }
        catch (RefusedException refusal)
        {
            logger.Refused(Texts.Shorten(refusal.Message, 1 << 20));
            throw Statuses.Error(StatusCode.InvalidArgument, refusal.Message);
        }
    }

    public override async Task<RunJobResponse> Run(RunJobRequest request, ServerCallContext context)
    {
        LiveJob? started = null;
        var job = preparations.Run(request.PreparationId, (submission, artifacts, token) => (started = registry.Submit(submission, artifacts, token)).Job)
            ?? registry.Find(request.PreparationId)
            ?? throw Statuses.Error(StatusCode.NotFound, preparations.Unknown($"the id '{request.PreparationId}'"));

        // The job is under way already. Its client learns its id once a crash could no longer lose it.
        await (started?.SaveAsync() ?? Task.CompletedTask);
        return new RunJobResponse { JobId = job.Id };
    }

    public override Task<GetJobsResponse> GetJobs(GetJobsRequest request, ServerCallContext context) => Task.FromResult(new GetJobsResponse
    {
        JobInfo = { registry.List().Select(job => new JobInfo { JobId = job.Id, JobName = job.Name, PipelineOptions = job.Options(), State = job.State }) },
    });

    public override Task<JobStateEvent> GetState(GetJobStateRequest request, ServerCallContext context)
    {
        var job = Find(request.JobId).Summary;

        // Java's client polls this call, and would go on for ever after DRAINED, which it does not know.
        var java = context.RequestHeaders.GetValue("user-agent")?.Contains("grpc-java", StringComparison.Ordinal) == true;
        return Task.FromResult(new JobStateEvent { State = java && job.State == State.Drained ? State.Done : job.State, Timestamp = job.Changed.ToTimestamp() });
    }

    public override Task<GetJobPipelineResponse> GetPipeline(GetJobPipelineRequest request, ServerCallContext context) =>
        Task.FromResult(new GetJobPipelineResponse { Pipeline = Find(request.JobId).Pipeline() });

    public override Task<GetJobMetricsResponse> GetJobMetrics(GetJobMetricsRequest request, ServerCallContext context) =>
        Task.FromResult(new GetJobMetricsResponse { Metrics = Find(request.JobId).Metrics() });

    public override async Task<CancelJobResponse> Cancel(CancelJobRequest request, ServerCallContext context)
    {
        var job = Find(request.JobId);
        job.Cancel();
        await job.Finished.WaitAsync(CancelWait, time, context.CancellationToken).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        return new CancelJobResponse { State = job.State };
    }

    public override Task<DrainJobResponse> Drain(DrainJobRequest request, ServerCallContext context)
    {
        var job = Find(request.JobId);
        job.Drain();
        return Task.FromResult(new DrainJobResponse { State = job.State });
    }

    public override Task GetStateStream(GetJobStateRequest request, IServerStreamWriter<JobStateEvent> responseStream, ServerCallContext context) =>
        FollowAsync(request.JobId, statesOnly: true, (entry, _) => responseStream.WriteAsync(StateEvent(entry), context.CancellationToken), context.CancellationToken);

    public override Task GetMessageStream(JobMessagesRequest request, IServerStreamWriter<JobMessagesResponse> responseStream, ServerCallContext context) =>
        FollowAsync(request.JobId, statesOnly: false, async (entry, missed) =>
        {
            if (missed > 0)
            {
                var text = $"{missed} earlier messages were dropped ({Flags.MaxLogLines}).";
                var gap = new MessageEntry(entry.Number - 1, new LogLine { Time = entry.Line.Time, Severity = Severity.Warn, Text = text });
                await responseStream.WriteAsync(new() { MessageResponse = Message(gap) }, context.CancellationToken);
            }

            await responseStream.WriteAsync(entry.IsMessage ? new() { MessageResponse = Message(entry) } : new() { StateResponse = StateEvent(entry) }, context.CancellationToken);
        }, context.CancellationToken);

    private static DateTimeOffset TimeOf(MessageEntry entry) =>
        DateTimeOffset.FromUnixTimeMilliseconds(Math.Clamp(entry.Line.Time, 0, DateTimeOffset.MaxValue.ToUnixTimeMilliseconds()));

    private static JobStateEvent StateEvent(MessageEntry entry) => new() { State = entry.NewState, Timestamp = TimeOf(entry).ToTimestamp() };

    // Clients show the first or the last ERROR as the cause of a failure, so an error that user code merely logs is a warning here.
    private static JobMessage Message(MessageEntry entry) => new()
    {
        MessageId = entry.Number.ToString(CultureInfo.InvariantCulture),
        Time = TimeOf(entry).ToString("yyyy-MM-dd'T'HH:mm:ss.fff'Z'", CultureInfo.InvariantCulture),
        MessageText = entry.Line.Severity >= Severity.Error && !entry.IsFailure ? $"ERROR: {entry.Line.Text}" : entry.Line.Text,
        Importance = entry.IsFailure ? Importance.JobMessageError : entry.Line.Severity switch
        {
            >= Severity.Warn => Importance.JobMessageWarning,
            Severity.Trace => Importance.JobMessageDebug,
            Severity.Debug => Importance.JobMessageDetailed,
            _ => Importance.JobMessageBasic,
        },
    };

    /// <summary>Replays a job's log, and follows it to its end.</summary>
    /// <param name="send">Takes an entry, and how many before it were dropped.</param>
    private async Task FollowAsync(string id, bool statesOnly, Func<MessageEntry, long, Task> send, CancellationToken cancel)
    {
        var job = Find(id);
        var log = job.Log();
        var position = 0L;
        while (true)
        {
            var page = log.Read(position, PageSize, statesOnly);
            foreach (var entry in page.Entries)
            {
                await send(entry, entry.Number - position - 1);
                position = entry.Number;
            }

            if (page.Closed)
            {
                break;
            }

            await page.Changed.WaitAsync(cancel);
        }

        // Go's client takes the end of the stream for success.
        if (!job.State.IsFinal())
        {
            throw Statuses.Error(StatusCode.Unavailable, $"The job server is stopping. Job {id} resumes from its checkpoint when the server starts again.");
        }
    }

    // A job that is only prepared is not found either. Python then opens its streams after Run, without its 300 s deadline.
    private Job Find(string id) => registry.Find(id) ?? throw Statuses.Error(
        StatusCode.NotFound, $"There is no job '{id}'. It has not been run, or it has left the history ({Flags.HistorySize}).");

    private string StagingAddress(ServerCallContext context)
    {
        var dialled = context.GetHttpContext().Request.Host;
        var host = dialled.HasValue ? dialled.Host : "localhost";

        // A shared port is given as it was dialled, which holds through any port mapping.
        return $"{host}:{(listeners.Artifact == listeners.Job ? dialled.Port ?? listeners.Job.Port : listeners.Artifact.Port)}";
    }
}
