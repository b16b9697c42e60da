using JobServer.Harness;
using JobServer.Model;
using JobServer.Model.Metrics;
using JobServer.Model.Sources;
using JobServer.Protocol;
using JobServer.Protocol.Fn;
using JobServer.Protocol.Monitoring;
using JobServer.Worker.Bundles;
using JobServer.Worker.SideInputs;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.Sources;

/// <summary>
/// One bundle that reads one restriction of an unbounded source, for a <see cref="RestrictionReader"/>. It belongs to no task,
/// so its output goes to a spool. One thread calls <see cref="Run"/>, and any thread may call the rest.
/// </summary>
internal sealed class SourceBundle(ReadRequest request, Residual restriction, SourceTurn turn, SharedResources shared)
    : IHarnessRequestHandler, IDisposable
{
    private readonly CancellationTokenSource _cancel = new();
    private readonly ReadResults _results = new(shared.Scratch) { Bundles = 1 };
    private readonly SourceBundleMonitor _monitor = new(request.Task, turn, shared.Time, shared.Log);
    private SideInputReader? _sideInputs;

    /// <summary>The metrics that came with an error of the user's code.</summary>
    public IReadOnlyList<MonitoringInfo> FailureMetrics { get; private set; } = [];

    /// <summary>Whether the worker ended the bundle, and not the DoFn. It is known once the bundle has run.</summary>
    public bool WasCheckpointed { get; private set; }

    /// <summary>How long the harness took. It is known once the bundle has run.</summary>
    public TimeSpan Duration { get; private set; }

    /// <summary>Blocks until the bundle has ended.</summary>
    /// <returns>Its results, which the caller owns.</returns>
    /// <exception cref="FailureException">The bundle failed.</exception>
    public ReadResults Run(ReaderHarness harness)
    {
        try
        {
            if (_monitor.IsStopped)
            {
                // The bundle was still waiting for a thread.
                _results.Residuals.Add(restriction);
            }
            else
            {
                RunOn(harness);
            }

            return _results;
        }
        catch
        {
            _results.Dispose();
            throw;
        }
    }

    /// <inheritdoc cref="SourceTurn.TryEndForRound"/>
    public bool TryEndForRound() => _monitor.TryEndForRound();

    /// <summary>Has the bundle checkpoint at once.</summary>
    public void Stop() => _monitor.Stop();

    /// <summary>Abandons the bundle. Call it only before <see cref="Dispose"/>.</summary>
    public void Cancel() => _cancel.Cancel();

    public void Dispose()
    {
        _monitor.Dispose();
        _cancel.Dispose();
    }

    public void OnElements(int sink, ReadOnlySpan<byte> elements) => _results.Output.Add(sink, elements);

    public void OnTimers(int family, ReadOnlySpan<byte> timers) => throw Unexpected();

    public byte[]? OnStateGet(StateKey key, ReadOnlySpan<byte> continuation, ByteBuffer page) => _sideInputs!.Read(key, continuation, page);

    public void OnStateAppend(StateKey key, ReadOnlySpan<byte> data) => throw Unexpected();

    public void OnStateClear(StateKey key) => throw Unexpected();

    private static FailureException Unexpected() => FailureException.Fatal("The harness used state or timers in a source, which has none.");

    private void RunOn(ReaderHarness harness)
    {
        _sideInputs = request.OpenSideInputs();
        using var input = new RetainedInput(request.Task, request.Policy, restriction.Watermark);
        using var remote = harness.StartBundle([.. _sideInputs.CacheTokens], this, _cancel.Token);
        try
        {
            input.Add(restriction.Element.Span);
            remote.Write(restriction.Element.Span);
            input.MarkComplete();
            _monitor.Start(remote, input);
            var result = remote.Finish();
            Duration = _monitor.Elapsed;
            AddResult(result, input);
        }
        catch (FailureException)
        {
            FailureMetrics = remote.FailureMetrics;
            throw;
        }
    }

    private void AddResult(BundleResult result, RetainedInput input)
    {
        if (BundleFinalizer.Of(result) is { } finalizer)
        {
            _results.Finalizers.Add(finalizer);
        }

        var givenUp = _monitor.WaitForCheckpoints(_cancel.Token);
        WasCheckpointed = givenUp.Count > 0;
        _results.Residuals.AddRange(givenUp);
        _results.Residuals.AddRange(result.Residuals.Select(input.ToResidual));
        _results.Metrics.Add(result.Metrics);
        _results.Elements = SourceMetrics.CountElements(request.Task.Stage, result.Metrics);
    }
}
