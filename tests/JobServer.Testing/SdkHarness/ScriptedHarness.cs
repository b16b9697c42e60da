using System.Collections.Concurrent;
using Grpc.Core;
using JobServer.Protocol.Fn;

namespace JobServer.Testing.SdkHarness;

/// <summary>
/// The scripted SDK's harness. It takes instructions from the runner's control stream, and handles each on a thread of its own, so a
/// DoFn may block while progress and split requests are still answered.
/// </summary>
public sealed class ScriptedHarness
{
    private readonly ConcurrentDictionary<string, ProcessBundleDescriptor> _descriptors = new();
    private readonly ConcurrentDictionary<string, ScriptedBundle> _running = new();
    private readonly ConcurrentDictionary<string, List<Action>> _finalizers = new();
    private readonly BeamFnControl.BeamFnControlClient _control;
    private readonly RunnerConnection _connection;

    private ScriptedHarness(RunnerConnection connection, string controlUrl)
    {
        _connection = connection;
        _control = new BeamFnControl.BeamFnControlClient(connection.ChannelTo(controlUrl));
    }

    /// <summary>Runs until the runner closes the control stream or goes away, or until cancelled.</summary>
    public static async Task RunAsync(string workerId, string controlUrl, string? loggingUrl, CancellationToken cancel)
    {
        using var stopping = CancellationTokenSource.CreateLinkedTokenSource(cancel);
        using var connection = new RunnerConnection(workerId, loggingUrl, stopping.Token);
        try
        {
            await new ScriptedHarness(connection, controlUrl).ServeAsync(stopping.Token);
        }
        catch (Exception e) when (e is RpcException or OperationCanceledException)
        {
            // The runner has gone or has stopped this harness, which is a normal way for it to end.
        }
        finally
        {
            await stopping.CancelAsync();
        }
    }

    /// <summary>Names the failing transform as the Python SDK does.</summary>
    private static string DescribeFailure(Exception failure)
    {
        var transform = TransformRunner.FailedTransformOf(failure);
        return transform is null ? $"{failure}" : $"{failure}\n[while running '{transform}']";
    }

    private async Task ServeAsync(CancellationToken stopping)
    {
        using var call = _control.Control(_connection.Options);
        await foreach (var request in call.ResponseStream.ReadAllAsync(stopping))
        {
            // The bundle is registered before its thread starts, so that the very next request can find it.
            if (request.ProcessBundle is not null)
            {
                _running[request.InstructionId] = new ScriptedBundle(request.InstructionId, _connection, stopping);
            }

            var thread = new Thread(() => Reply(call.RequestStream, request, stopping)) { IsBackground = true };
            thread.Start();
        }
    }

    private void Reply(IClientStreamWriter<InstructionResponse> responses, InstructionRequest request, CancellationToken stopping)
    {
        InstructionResponse response;
        try
        {
            response = Handle(request);
        }
        catch (Exception e)
        {
            response = new InstructionResponse { Error = DescribeFailure(e) };
        }

        // A harness that has been killed says nothing more. Its bundles' cancellation must not reach the runner as an error of user code.
        if (stopping.IsCancellationRequested)
        {
            return;
        }

        response.InstructionId = request.InstructionId;
        if (_running.TryRemove(request.InstructionId, out _))
        {
            _connection.CloseInbox(request.InstructionId, failed: response.Error.Length > 0);
        }

        try
        {
            RunnerConnection.Write(responses, response);
        }
        catch (Exception e) when (e is RpcException or OperationCanceledException or InvalidOperationException or IOException)
        {
            // The harness has stopped.
        }
    }

    private InstructionResponse Handle(InstructionRequest request) => request switch
    {
        { ProcessBundle: { } process } => new() { ProcessBundle = ProcessBundle(request.InstructionId, process) },
        { ProcessBundleProgress: { } progress } => new() { ProcessBundleProgress = ReportProgress(progress) },
        { ProcessBundleSplit: { } split } => new() { ProcessBundleSplit = Split(split) },
        { FinalizeBundle: not null } => new() { FinalizeBundle = FinalizeBundle(request) },
        _ => throw Unexpected(request),
    };

    private ProcessBundleResponse ProcessBundle(string instructionId, ProcessBundleRequest request)
    {
        var bundle = _running[instructionId];
        var descriptor = _descriptors.GetOrAdd(request.ProcessBundleDescriptorId, FetchDescriptor);
        var response = bundle.Run(descriptor);
        if (response.RequiresFinalization)
        {
            _finalizers[bundle.Id] = bundle.Finalizers;
        }

        return response;
    }

    private ProcessBundleDescriptor FetchDescriptor(string id) =>
        _control.GetProcessBundleDescriptor(new() { ProcessBundleDescriptorId = id }, _connection.Options);

    private ProcessBundleProgressResponse ReportProgress(ProcessBundleProgressRequest request)
    {
        var bundle = RunningBundle(request.InstructionId);
        var response = new ProcessBundleProgressResponse { MonitoringInfos = { bundle.Metrics.ToInfos() } };
        if (bundle.Splitter.ClaimedFraction is { } claimed)
        {
            response.MonitoringInfos.Add(BundleMetrics.WorkCompleted(claimed));
        }

        return response;
    }

    private ProcessBundleSplitResponse Split(ProcessBundleSplitRequest request)
    {
        var (sourceId, desired) = request.DesiredSplits.Single();
        return RunningBundle(request.InstructionId).Splitter.Split(sourceId, desired);
    }

    /// <summary>Fails if the bundle did not ask to be finalized, or has been already.</summary>
    private FinalizeBundleResponse FinalizeBundle(InstructionRequest request)
    {
        if (!_finalizers.TryRemove(request.FinalizeBundle.InstructionId, out var finalizers))
        {
            throw Unexpected(request);
        }

        foreach (var finalize in finalizers)
        {
            finalize();
        }

        return new FinalizeBundleResponse();
    }

    private ScriptedBundle RunningBundle(string id)
    {
        if (!_running.TryGetValue(id, out var bundle))
        {
            throw new InvalidOperationException($"Bundle {id} is not running.");
        }

        return bundle;
    }

    private static NotSupportedException Unexpected(InstructionRequest request) => new($"The scripted harness did not expect {request}.");
}
