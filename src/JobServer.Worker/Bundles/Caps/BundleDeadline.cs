using JobServer.Model.Metrics;
using JobServer.Protocol;

namespace JobServer.Worker.Bundles.Caps;

/// <summary>
/// Ends a bundle that reaches the time cap, by asking the harness to give back all that it has not started. The task's thread makes one
/// when the bundle has all its input, and reads its results after <see cref="StopAndWait"/>. It runs on the thread pool.
/// </summary>
/// <remarks>
/// The bundle's <see cref="WorkSplitter"/> may split it at the same time. <see cref="RetainedInput"/> gives each element to only one of
/// the two. A bundle whose input is not retained is never shared, so there the index of the split is enough.
/// </remarks>
internal sealed class BundleDeadline : IDisposable
{
    /// <summary>A harness that declines is asked again this many times within the length of the cap.</summary>
    private const int RequestsPerCap = 4;

    /// <summary>
    /// The trackers of file sources cannot stop exactly where they are, and decline to keep nothing. They are asked to keep more and more.
    /// </summary>
    private const double MinFallbackFraction = 0.001;
    private const double MaxFallbackFraction = 0.5;
    private const double FallbackGrowth = 4;

    private static readonly TimeSpan MinRetryDelay = TimeSpan.FromMilliseconds(20);

    private readonly CancellationTokenSource _stop = new();
    private readonly Stage _stage;
    private readonly OpenBundle _bundle;
    private readonly long _elements;
    private readonly TimeProvider _time;
    private readonly Task _loop;

    /// <param name="elements">How many the bundle was given.</param>
    /// <param name="elapsed">How long ago it started.</param>
    public BundleDeadline(Stage stage, OpenBundle bundle, long elements, TimeSpan maxTime, TimeSpan elapsed, TimeProvider time)
    {
        _stage = stage;
        _bundle = bundle;
        _elements = elements;
        _time = time;
        var firstDelay = Max(maxTime - elapsed, TimeSpan.FromMilliseconds(1));
        _loop = RunAsync(firstDelay, Max(maxTime / RequestsPerCap, MinRetryDelay), _stop.Token);
    }

    /// <summary>What the harness gave back, if the bundle's input is retained.</summary>
    public List<Residual> Residuals { get; } = [];

    /// <summary>Otherwise: the index of the first element that it gave back, if it gave back any.</summary>
    public long? FirstResidualElement { get; private set; }

    /// <summary>Stops, and waits for the answer to a request that is under way, which may hold work.</summary>
    public void StopAndWait(CancellationToken cancel)
    {
        _stop.Cancel();
        _loop.WaitAsync(cancel).GetAwaiter().GetResult();
    }

    /// <summary>Stops without waiting, since the harness of an abandoned bundle may never answer.</summary>
    public void Dispose()
    {
        _stop.Cancel();
        _stop.Dispose();
    }

    private static TimeSpan Max(TimeSpan first, TimeSpan second) => first > second ? first : second;

    private async Task RunAsync(TimeSpan delay, TimeSpan retryDelay, CancellationToken stop)
    {
        var fraction = 0.0;
        while (true)
        {
            await Task.Delay(delay, _time, stop).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
            if (stop.IsCancellationRequested)
            {
                return;
            }

            delay = retryDelay;
            if (!await MaySplitAsync())
            {
                continue;
            }

            var gaveBackWork = await TrySplitAsync(fraction);
            if (gaveBackWork && _stage.Splittable is null)
            {
                return;
            }

            // A harness may give back the restrictions that it has not started, and still decline to split the one that it is in.
            if (!gaveBackWork && _stage.Splittable is not null)
            {
                fraction = Math.Clamp(fraction * FallbackGrowth, MinFallbackFraction, MaxFallbackFraction);
            }
        }
    }

    /// <summary>A DoFn that is slower to start than the cap would give back its whole restriction, in one bundle after another.</summary>
    private async Task<bool> MaySplitAsync()
    {
        if (_stage.Splittable is null)
        {
            return true;
        }

        var metrics = await _bundle.Remote.ProgressAsync();
        return metrics is not null && SourceMetrics.HasDoneWork(_stage, metrics);
    }

    private async Task<bool> TrySplitAsync(double fractionToKeep)
    {
        var input = _bundle.Input;
        var elements = input.IsRetained ? input.CountElements() : _elements;
        var allowedPoints = input.AllowedSplitPoints();

        // To a harness, an empty list would allow every point.
        if (elements == 0 || allowedPoints is { Count: 0 })
        {
            return false;
        }

        var split = await _bundle.Remote.TrySplitAsync(fractionToKeep, elements, allowedPoints);
        if (split is null)
        {
            return false;
        }

        if (input.IsRetained)
        {
            Residuals.AddRange(input.TakeResiduals(split));
        }
        else
        {
            FirstResidualElement = split.ChannelSplits.Select(cut => cut.FirstResidualElement).DefaultIfEmpty(elements).Min();
        }

        return true;
    }
}
