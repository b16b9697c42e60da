using Google.Protobuf.WellKnownTypes;
using Grpc.Core;
using JobServer.Configuration;
using JobServer.Hosting;
using JobServer.Jobs;
using JobServer.Options;
using JobServer.Protocol.Jobs;
using Microsoft.AspNetCore.Http;
using Microsoft.Extensions.Logging;

namespace JobServer.Api;

/// <summary>
/// Beam's JobService, through which an SDK submits a job and follows it. One instance serves all calls. See beam_job_api.proto in
/// https://github.com/apache/beam/blob/master/model/job-management/src/main/proto/org/apache/beam/model/job_management/v1
/// </summary>
/// <remarks>
/// A job's life, from Prepare to DONE:
/// <list type="number">
/// <item><see cref="Prepare"/> has <see cref="Admission"/> check and plan the pipeline. The resulting <see cref="Submission"/> waits
/// in <see cref="PreparedJobs"/>, as a <see cref="PreparedJob"/>.</item>
/// <item>The client uploads its files through <see cref="ArtifactStagingApi"/>, which adds them to the prepared job.</item>
/// <item><see cref="Run"/> claims the prepared job, and <see cref="JobRegistry.Start"/> makes a <see cref="LiveJob"/> of it.
/// From here on, every other call finds it in the registry as a <see cref="Job"/>, in the state STARTING.</item>
/// <item>When its turn comes, the live job gets a coordinator from the <see cref="ICoordinatorFactory"/>, and is RUNNING.
/// The coordinator runs the plan on an engine.</item>
/// <item>When the coordinator returns, the live job saves DONE in the <see cref="History.JobHistory"/>, and only then ends the
/// client's streams. The live job is dropped, and the <see cref="Job"/> answers from the history.</item>
/// </list>
/// </remarks>
internal sealed class JobApi(
    Admission admission,
    StateClaims claims,
    PreparedJobs preparedJobs,
    JobRegistry registry,
    ServerPorts ports,
    TimeProvider time,
    ILogger logger)
    : JobService.JobServiceBase
{
    /// <summary>The name is spelled out, because building Beam's descriptors to ask them takes a tenth of the server's start.</summary>
    public const string ServiceName = "org.apache.beam.model.job_management.v1.JobService";

    private const int MaxLoggedRefusalLength = 1 << 20;

    // Java's client takes CANCELLING as final, so Cancel waits a little for the job to reach CANCELLED. See getJavaState in
    // JobServicePipelineResult.java, in
    // https://github.com/apache/beam/blob/master/runners/portability/java/src/main/java/org/apache/beam/runners/portability
    private static readonly TimeSpan MaxCancelWait = TimeSpan.FromSeconds(3);

    public override Task<DescribePipelineOptionsResponse> DescribePipelineOptions(
        DescribePipelineOptionsRequest request, ServerCallContext context) => Task.FromResult(OptionCatalog.Describe());

    public override Task<PrepareJobResponse> Prepare(PrepareJobRequest request, ServerCallContext context)
    {
        // Run checks this again, but a client should learn of a full server before it has staged gigabytes.
        registry.ThrowIfNoRoom(RestoreOptions.AsksForUpdate(request.PipelineOptions));
        var submission = Admit(request);
        CheckClaims(submission);

        // A loopback harness lives in the client. If "localhost" got the client past its HTTP proxy, the harness can use it too.
        var dialled = context.GetHttpContext().Request.Host;
        var dialledLocalhost = dialled.Host.Equals("localhost", StringComparison.OrdinalIgnoreCase);
        submission.Options.Harness.ClientDialledLocalhost = dialledLocalhost && submission.Options.IsLoopback;

        var prepared = preparedJobs.Add(submission);
        return Task.FromResult(new PrepareJobResponse
        {
            PreparationId = submission.Id,
            StagingSessionToken = prepared.StagingToken,
            ArtifactStagingEndpoint = new() { Url = StagingAddress(dialled) },
        });
    }

    public override async Task<RunJobResponse> Run(RunJobRequest request, ServerCallContext context)
    {
        var id = request.PreparationId;
        var prepared = await preparedJobs.ClaimAsync(id);
        if (prepared is not null)
        {
            var job = Start(prepared);

            // The job is under way already. Its client learns its id once a crash could no longer lose it.
            await job.SaveAsync();
        }
        else if (registry.Find(id) is null)
        {
            throw ApiErrors.Create(StatusCode.NotFound, preparedJobs.NotFoundMessage($"the id '{id}'"));
        }

        // A job keeps the id of its preparation, so a client that repeats Run gets the same answer.
        return new RunJobResponse { JobId = id };
    }

    public override Task<GetJobsResponse> GetJobs(GetJobsRequest request, ServerCallContext context)
    {
        var response = new GetJobsResponse();
        foreach (var job in registry.List())
        {
            response.JobInfo.Add(new JobInfo { JobId = job.Id, JobName = job.Name, PipelineOptions = job.Options(), State = job.State });
        }

        return Task.FromResult(response);
    }

    public override Task<JobStateEvent> GetState(GetJobStateRequest request, ServerCallContext context)
    {
        var summary = Find(request.JobId).Summary;
        var state = summary.State;

        // Java's client polls this call until the state is final. It maps DRAINED to UNKNOWN, and would go on for ever.
        if (state == State.Drained && IsJavaClient(context))
        {
            state = State.Done;
        }

        return Task.FromResult(new JobStateEvent { State = state, Timestamp = summary.Changed.ToTimestamp() });
    }

    public override Task<GetJobPipelineResponse> GetPipeline(GetJobPipelineRequest request, ServerCallContext context) =>
        Task.FromResult(new GetJobPipelineResponse { Pipeline = Find(request.JobId).Pipeline() });

    public override Task<GetJobMetricsResponse> GetJobMetrics(GetJobMetricsRequest request, ServerCallContext context) =>
        Task.FromResult(new GetJobMetricsResponse { Metrics = Find(request.JobId).Metrics() });

    public override async Task<CancelJobResponse> Cancel(CancelJobRequest request, ServerCallContext context)
    {
        var job = Find(request.JobId);
        job.Cancel();
        await job.Finished.WaitAsync(MaxCancelWait, time, context.CancellationToken).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        return new CancelJobResponse { State = job.State };
    }

    public override Task<DrainJobResponse> Drain(DrainJobRequest request, ServerCallContext context)
    {
        var job = Find(request.JobId);
        job.Drain();
        return Task.FromResult(new DrainJobResponse { State = job.State });
    }

    public override async Task GetStateStream(
        GetJobStateRequest request, IServerStreamWriter<JobStateEvent> responseStream, ServerCallContext context) =>
        await ResponseStreams.SendStatesAsync(Find(request.JobId), responseStream, context.CancellationToken);

    public override async Task GetMessageStream(
        JobMessagesRequest request, IServerStreamWriter<JobMessagesResponse> responseStream, ServerCallContext context) =>
        await ResponseStreams.SendMessagesAsync(Find(request.JobId), responseStream, context.CancellationToken);

    private static bool IsJavaClient(ServerCallContext context)
    {
        var userAgent = context.RequestHeaders.GetValue("user-agent") ?? "";
        return userAgent.Contains("grpc-java", StringComparison.Ordinal);
    }

    private Submission Admit(PrepareJobRequest request)
    {
        try
        {
            return admission.Admit(request.Pipeline, request.PipelineOptions, request.JobName);
        }
        catch (SubmissionRefusedException e)
        {
            throw Refusal(StatusCode.InvalidArgument, e);
        }
    }

    private void CheckClaims(Submission submission)
    {
        try
        {
            claims.Check(submission, registry.List());
        }
        catch (SubmissionRefusedException e)
        {
            throw Refusal(StatusCode.FailedPrecondition, e);
        }
    }

    private RpcException Refusal(StatusCode code, SubmissionRefusedException refusal)
    {
        logger.Refused(LongText.Shorten(refusal.Message, MaxLoggedRefusalLength));
        return ApiErrors.Create(code, refusal.Message);
    }

    /// <summary>The job joins the registry before it leaves the prepared jobs, so other calls always find it in one of them.</summary>
    private LiveJob Start(PreparedJob claimed)
    {
        LiveJob job;
        try
        {
            job = registry.Start(claimed);
        }
        catch (SubmissionRefusedException e)
        {
            preparedJobs.ReleaseClaim(claimed);
            throw Refusal(StatusCode.FailedPrecondition, e);
        }
        catch
        {
            preparedJobs.ReleaseClaim(claimed);
            throw;
        }

        preparedJobs.RemoveClaimed(claimed);
        return job;
    }

    /// <summary>
    /// A job that is only prepared is not found. Python tries to open its streams before Run, with a deadline of 300 seconds.
    /// When that fails, it opens them after Run with no deadline, which a long job needs. See
    /// https://github.com/apache/beam/blob/master/sdks/python/apache_beam/runners/portability/portable_runner.py
    /// </summary>
    private Job Find(string id)
    {
        var job = registry.Find(id);
        if (job is null)
        {
            var message = $"There is no job '{id}'. It has not been run, or it has left the history ({Flags.HistorySize}).";
            throw ApiErrors.Create(StatusCode.NotFound, message);
        }

        return job;
    }

    /// <summary>The client stages at the host name that it dialled, since the server does not know its own name from outside.</summary>
    private string StagingAddress(HostString dialled)
    {
        var host = dialled.HasValue ? dialled.Host : "localhost";
        if (ports.Artifact != ports.Job)
        {
            return $"{host}:{ports.Artifact.Port}";
        }

        // When the two APIs share a port, the dialled one is right even behind a port mapping.
        return $"{host}:{dialled.Port ?? ports.Job.Port}";
    }
}
