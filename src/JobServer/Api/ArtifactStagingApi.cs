using Google.Protobuf;
using Grpc.Core;
using JobServer.Artifacts;
using JobServer.Configuration;
using JobServer.Hosting;
using JobServer.Jobs;
using JobServer.Protocol.Jobs;
using Microsoft.Extensions.Logging;

namespace JobServer.Api;

/// <summary>Beam's ArtifactStagingService. Clients wait until it ends the stream, also when they have nothing to stage.</summary>
internal sealed class ArtifactStagingApi(ServerSettings settings, Preparations preparations, ArtifactStore store, ILogger logger)
    : ArtifactStagingService.ArtifactStagingServiceBase
{
    public override async Task ReverseArtifactRetrievalService(
        IAsyncStreamReader<ArtifactResponseWrapper> requestStream, IServerStreamWriter<ArtifactRequestWrapper> responseStream, ServerCallContext context)
    {
        // TypeScript's client waits for headers, which a stream that ends with nothing to ask would never send.
        await context.WriteResponseHeadersAsync([]);
        using var attempt = CancellationTokenSource.CreateLinkedTokenSource(context.CancellationToken);
        attempt.CancelAfter(settings.Get(Flags.PreparationTimeout));
        var token = await requestStream.MoveNext(attempt.Token) ? requestStream.Current.StagingToken : "";
        attempt.CancelAfter(Timeout.InfiniteTimeSpan);
        if (preparations.BeginStaging(token, attempt) is not { } preparation)
        {
            return;
        }

        var submission = preparation.Submission;
        var artifacts = new JobArtifacts(store);
        try
        {
            var session = new StagingSession(requestStream, responseStream, store, settings.Get(Flags.MaxArtifactSize), () => preparations.Touch(preparation));
            var staged = await session.StageAsync(submission.Pipeline, artifacts, durable: submission.Resumable, attempt.Token);
            if (!preparations.CompleteStaging(preparation, attempt, artifacts, () => submission.Staged(staged, session.Warnings)))
            {
                throw new OperationCanceledException();
            }
        }
        catch (Exception error)
        {
            artifacts.Dispose();
            var status = error switch
            {
                RpcException known => known.Status,
                InvalidProtocolBufferException => new Status(StatusCode.InvalidArgument, $"An artifact's description is malformed: {error.Message}"),
                IOException or UnauthorizedAccessException when !attempt.IsCancellationRequested =>
                    new Status(StatusCode.ResourceExhausted, $"The server cannot store an artifact in {store.Folder} ({Flags.ArtifactsDir}): {error.Message}"),
                _ => new Status(StatusCode.Aborted, "Staging was broken off before it ended."),
            };
            preparations.FailStaging(preparation, attempt, status.Detail);
            logger.StagingFailed(submission.Id, status.Detail);
            throw Statuses.Error(status.StatusCode, status.Detail);
        }
    }
}
