using Google.Protobuf;
using Grpc.Core;
using JobServer.Harness.Transport;
using JobServer.Protocol;
using JobServer.Protocol.Fn;
using Microsoft.AspNetCore.Http;

namespace JobServer.Harness.Services;

/// <summary>Admits a call by its worker id, hands it to its service, and turns what goes wrong into a verdict on the harness.</summary>
internal sealed class Router(Registry registry)
{
    private const string Fn = "/org.apache.beam.model.fn_execution.v1.";
    private const string Artifacts = "/org.apache.beam.model.job_management.v1.ArtifactRetrievalService/";
    private const string GetDescriptor = Fn + "BeamFnControl/GetProcessBundleDescriptor";
    private const string State = Fn + "BeamFnState/State";
    private const string NotAdmitted = "The worker_id header is missing, or names no running harness.";

    public Task ServeAsync(HttpContext http)
    {
        http.Response.ContentType = "application/grpc";
        var call = new GrpcCall(http);
        if (call.WorkerId is { } id && registry.Harnesses.TryGetValue(id, out var harness))
        {
            return harness.TrackAsync(AnswerAsync(call, () => DispatchAsync(call, harness)));
        }

        // TypeScript sends no worker id when it asks for a descriptor, so a descriptor's id is a secret too.
        if (call is { WorkerId: null, Method: GetDescriptor })
        {
            return AnswerAsync(call, () => GetDescriptorAsync(call, null));
        }

        if (call.Method == State)
        {
            return ServeStateWithoutWorkerIdAsync(call);
        }

        return call.EndAsync(StatusCode.Unauthenticated, NotAdmitted);
    }

    private static async Task AnswerAsync(GrpcCall call, Func<Task> serve)
    {
        var status = Status.DefaultSuccess;
        try
        {
            await serve();
        }
        catch (Exception e)
        {
            var code = e is MessageTooLargeException ? StatusCode.ResourceExhausted : IsGarbage(e) ? StatusCode.InvalidArgument : StatusCode.Internal;
            status = (e as RpcException)?.Status ?? new Status(code, e.Message);
        }

        await call.EndAsync(status.StatusCode, status.Detail);
    }

    private static bool IsGarbage(Exception e) => e is InvalidDataException or InvalidProtocolBufferException;

    private static async Task StreamAsync(SdkHarness harness, string name, bool vital, Task serving)
    {
        try
        {
            await serving;
            if (vital)
            {
                harness.Disconnected($"it closed its {name} stream.");
            }
        }
        catch (MessageTooLargeException e)
        {
            harness.Condemn(
                Failure.Types.Kind.Fatal,
                $"sent a message of {e.Length:N0} bytes on its {name} stream, but an element may have at most "
                + $"{harness.Job.Spec.MaxElementBytes:N0}. Make the elements smaller, or raise --max-element-size.");
            throw;
        }
        catch (Exception e) when (IsGarbage(e))
        {
            harness.Condemn(Failure.Types.Kind.Lost, $"broke the protocol on its {name} stream. {e.Message}");
            throw;
        }
        catch (Exception e) when (vital && e is not RpcException)
        {
            harness.Disconnected(e is IOException or OperationCanceledException ? $"its {name} stream broke." : $"its {name} stream failed. {e.Message}");
            throw;
        }
    }

    /// <summary>
    /// Python up to 2.62 takes the state stream's worker id from the variable WORKER_ID, which a pool's threads do not set.
    /// The first request then says whose stream it is. That request may come hours after the stream was opened, or never.
    /// </summary>
    private async Task ServeStateWithoutWorkerIdAsync(GrpcCall call)
    {
        string? secret;
        try
        {
            secret = await StateStream.PeekSecretAsync(call);
        }
        catch (Exception e) when (e is IOException or OperationCanceledException)
        {
            // The caller has hung up.
            return;
        }

        if (secret is not null && registry.InstructionSecrets.TryGetValue(secret, out var harness))
        {
            await harness.TrackAsync(AnswerAsync(call, () => DispatchAsync(call, harness)));
        }
        else if (call.SentNothing)
        {
            // A harness that needed no state is stopping, and would print a traceback for any other status.
            await call.EndAsync(StatusCode.OK, "");
        }
        else
        {
            await call.EndAsync(StatusCode.Unauthenticated, NotAdmitted);
        }
    }

    private Task DispatchAsync(GrpcCall call, SdkHarness harness) => call.Method switch
    {
        Fn + "BeamFnControl/Control" => StreamAsync(harness, "control", vital: true, harness.Control.ServeAsync(call)),
        Fn + "BeamFnData/Data" => StreamAsync(harness, "data", vital: true, harness.Data.ServeAsync(call)),
        State => StreamAsync(harness, "state", vital: false, StateStream.ServeAsync(call, harness)),
        Fn + "BeamFnLogging/Logging" => StreamAsync(harness, "logging", vital: false, LogStream.ServeAsync(call, harness)),
        Fn + "ProvisionService/GetProvisionInfo" => Provisioning.GetInfoAsync(call, harness),
        Artifacts + "ResolveArtifacts" => Provisioning.ResolveArtifactsAsync(call, harness),
        Artifacts + "GetArtifact" => Provisioning.GetArtifactAsync(call, harness),
        GetDescriptor => GetDescriptorAsync(call, harness),
        _ => throw new RpcException(new Status(StatusCode.Unimplemented, "The Fn API has no such method.")),
    };

    private async Task GetDescriptorAsync(GrpcCall call, SdkHarness? harness)
    {
        var request = await call.ReadOneAsync(GetProcessBundleDescriptorRequest.Parser, limit: 4096);
        if (!registry.Descriptors.TryGetValue(request.ProcessBundleDescriptorId, out var found) || (harness is not null && !ReferenceEquals(harness.Job, found.Job)))
        {
            throw new RpcException(new Status(StatusCode.NotFound, "The job has no bundle descriptor with that id."));
        }

        await call.WriteAsync(found.Frame, CancellationToken.None);
    }
}
