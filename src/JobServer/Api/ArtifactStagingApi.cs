using Google.Protobuf;
using Grpc.Core;
using JobServer.Artifacts;
using JobServer.Configuration;
using JobServer.Hosting;
using JobServer.Jobs;
using JobServer.Protocol.Jobs;
using Microsoft.Extensions.Logging;

namespace JobServer.Api;

/// <summary>
/// Beam's ArtifactStagingService, which a client calls between Prepare and Run. The roles are reversed: the client opens the stream,
/// and the server sends requests on it. A client waits until the server ends the stream, even when it has nothing to stage.
/// See beam_artifact_api.proto in
/// https://github.com/apache/beam/blob/master/model/job-management/src/main/proto/org/apache/beam/model/job_management/v1
/// </summary>
internal sealed class ArtifactStagingApi(ServerSettings settings, PreparedJobs preparedJobs, ArtifactStore store, ILogger logger)
    : ArtifactStagingService.ArtifactStagingServiceBase
{
    public override async Task ReverseArtifactRetrievalService(
        IAsyncStreamReader<ArtifactResponseWrapper> requestStream,
        IServerStreamWriter<ArtifactRequestWrapper> responseStream,
        ServerCallContext context)
    {
        // TypeScript's client waits for headers, which a stream that ends with nothing to ask would never send.
        await context.WriteResponseHeadersAsync([]);
        using var attempt = CancellationTokenSource.CreateLinkedTokenSource(context.CancellationToken);
        var token = await ReadStagingTokenAsync(requestStream, attempt);
        var job = preparedJobs.BeginStaging(token, attempt);
        if (job is null)
        {
            // An earlier attempt has staged everything.
            return;
        }

        var artifacts = new JobArtifacts(store);
        try
        {
            var session = new StagingSession(requestStream, responseStream, store, artifacts)
            {
                MaxBytes = settings.Get(Flags.MaxArtifactSize),
                Durable = job.Submission.IsResumable,
                OnReply = () => preparedJobs.PostponeExpiry(job),
            };
            var staged = await session.StageAsync(job.Submission.Pipeline, attempt.Token);
            if (!preparedJobs.TryCompleteStaging(job, attempt, artifacts, staged, session.Warnings))
            {
                throw new OperationCanceledException();
            }
        }
        catch (Exception e)
        {
            artifacts.Dispose();
            var status = StatusOf(e, attempt.IsCancellationRequested);
            preparedJobs.FailStaging(job, attempt, status.Detail);
            logger.StagingFailed(job.Submission.Id, status.Detail);
            throw ApiErrors.Create(status.StatusCode, status.Detail);
        }
    }

    /// <summary>Until its first message, a stream belongs to no job whose expiry would end it, so it has its own timeout.</summary>
    private async Task<string> ReadStagingTokenAsync(IAsyncStreamReader<ArtifactResponseWrapper> stream, CancellationTokenSource attempt)
    {
        attempt.CancelAfter(settings.Get(Flags.PreparationTimeout));
        var hasMessage = await stream.MoveNext(attempt.Token);
        attempt.CancelAfter(Timeout.InfiniteTimeSpan);
        return hasMessage ? stream.Current.StagingToken : "";
    }

    private Status StatusOf(Exception error, bool attemptCancelled) => error switch
    {
        RpcException refusal => refusal.Status,
        InvalidProtocolBufferException =>
            new Status(StatusCode.InvalidArgument, $"An artifact's description is malformed: {error.Message}"),
        IOException or UnauthorizedAccessException when !attemptCancelled => new Status(
            StatusCode.ResourceExhausted,
            $"The server cannot store an artifact in {store.Folder} ({Flags.ArtifactsDir}): {error.Message}"),
        _ => new Status(StatusCode.Aborted, "Staging was broken off before it ended."),
    };
}
