using System.Collections.Concurrent;
using Grpc.Core;
using JobServer.Protocol.Fn;

namespace JobServer.Testing.SdkHarness;

/// <summary>An SDK harness: it takes instructions from a control stream, and runs each bundle on a thread of its own.</summary>
public sealed class ScriptedHarness
{
    private readonly ConcurrentDictionary<string, ProcessBundleDescriptor> _descriptors = new();
    private readonly ConcurrentDictionary<string, Bundle> _running = new();
    private readonly ConcurrentDictionary<string, List<Action>> _finalizers = new();
    private readonly BeamFnControl.BeamFnControlClient _control;
    private readonly Connection _connection;

    private ScriptedHarness(Connection connection, string controlUrl) => (_connection, _control) = (connection, new(connection.ChannelTo(controlUrl)));

    /// <summary>Runs until the runner closes the control stream or goes away, or until cancelled.</summary>
    public static async Task RunAsync(string workerId, string controlUrl, string? loggingUrl, CancellationToken cancel)
    {
        using var stopping = CancellationTokenSource.CreateLinkedTokenSource(cancel);
        using var connection = new Connection(workerId, loggingUrl, stopping.Token);
        try
        {
            await new ScriptedHarness(connection, controlUrl).ServeAsync(stopping.Token);
        }
        catch (Exception error) when (error is RpcException or OperationCanceledException)
        {
            // There is nobody left to tell.
        }
        finally
        {
            await stopping.CancelAsync();
        }
    }

    private async Task ServeAsync(CancellationToken stopping)
    {
        using var call = _control.Control(_connection.Options);
        await foreach (var request in call.ResponseStream.ReadAllAsync(stopping))
        {
            if (request.ProcessBundle is not null)
            {
                _running[request.InstructionId] = new Bundle(request.InstructionId, _connection, stopping);
            }

            new Thread(() => Reply(call.RequestStream, request)) { IsBackground = true }.Start();
        }
    }

    private void Reply(IClientStreamWriter<InstructionResponse> responses, InstructionRequest request)
    {
        InstructionResponse response;
        try
        {
            response = Handle(request);
        }
        catch (Exception error)
        {
            response = new() { Error = error.Data[nameof(Step)] is string step ? $"{error}\n[while running '{step}']" : $"{error}" };
        }

        response.InstructionId = request.InstructionId;
        if (_running.TryRemove(request.InstructionId, out _))
        {
            _connection.CloseInbox(request.InstructionId, failed: response.Error.Length > 0);
        }

        try
        {
            Connection.Write(responses, response);
        }
        catch (Exception error) when (error is RpcException or OperationCanceledException or InvalidOperationException or IOException)
        {
            // The harness has stopped.
        }
    }

    private InstructionResponse Handle(InstructionRequest request)
    {
        switch (request.RequestCase)
        {
            case InstructionRequest.RequestOneofCase.ProcessBundle:
                var bundle = _running[request.InstructionId];
                var result = bundle.Run(_descriptors.GetOrAdd(
                    request.ProcessBundle.ProcessBundleDescriptorId,
                    id => _control.GetProcessBundleDescriptor(new() { ProcessBundleDescriptorId = id }, _connection.Options)));
                if (result.RequiresFinalization)
                {
                    _finalizers[bundle.Id] = bundle.Finalizers;
                }

                return new() { ProcessBundle = result };
            case InstructionRequest.RequestOneofCase.ProcessBundleProgress:
                return new() { ProcessBundleProgress = new() { MonitoringInfos = { Running(request.ProcessBundleProgress.InstructionId).Metrics.ToInfos() } } };
            case InstructionRequest.RequestOneofCase.ProcessBundleSplit:
                var (source, desired) = request.ProcessBundleSplit.DesiredSplits.Single();
                return new() { ProcessBundleSplit = Running(request.ProcessBundleSplit.InstructionId).Splitter.Split(source, desired) };
            case InstructionRequest.RequestOneofCase.FinalizeBundle when _finalizers.TryRemove(request.FinalizeBundle.InstructionId, out var actions):
                actions.ForEach(action => action());
                return new() { FinalizeBundle = new() };
            default:
                throw new NotSupportedException($"The scripted harness did not expect {request}.");
        }
    }

    private Bundle Running(string id) => _running.TryGetValue(id, out var bundle) ? bundle : throw new InvalidOperationException($"Bundle {id} is not running.");
}
