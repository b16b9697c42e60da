using JobServer.Model.Logging;
using Microsoft.Extensions.Logging;
using Polly;
using Polly.Retry;

namespace JobServer.Storage;

/// <summary>
/// Tries calls to a job's store again, with back-off, and says in the job's messages that the store is failing or slow. The
/// coordinator and each worker have one for the job. Any thread may call it.
/// </summary>
public sealed class StoreRetries
{
    // The values of errno, which .NET gives as an IOException's HResult. They are the same on Linux and macOS.
    private const int FileExists = 17;
    private const int DiskFull = 28;
    private const int ReadOnlyFileSystem = 30;

    private static readonly TimeSpan MinDelay = TimeSpan.FromMilliseconds(100);
    private static readonly TimeSpan MaxDelay = TimeSpan.FromSeconds(4);
    private static readonly TimeSpan MinTimeBetweenWarnings = TimeSpan.FromMinutes(1);
    private static readonly TimeSpan SlowCallTime = TimeSpan.FromMinutes(1);
    private static readonly ResiliencePropertyKey<RetriedCall> CallKey = new(nameof(RetriedCall));

    private readonly ILogger _log;
    private readonly TimeProvider _time;
    private readonly ResiliencePipeline _pipeline;

    // This guards the two fields below it.
    private readonly Lock _lock = new();
    private long? _lastWarningAt;
    private int _warningsLeftOut;

    /// <param name="jitter">Varies the delays, so that many workers do not come back to a busy store at the same moment.</param>
    public StoreRetries(ILogger log, TimeProvider time, bool jitter = true)
    {
        _log = log;
        _time = time;
        var retries = new RetryStrategyOptions
        {
            ShouldHandle = attempt => ValueTask.FromResult(ShouldRetry(attempt.Outcome.Exception, attempt.Context)),
            BackoffType = DelayBackoffType.Exponential,
            Delay = MinDelay,
            MaxDelay = MaxDelay,
            MaxRetryAttempts = int.MaxValue,
            UseJitter = jitter,
        };
        _pipeline = new ResiliencePipelineBuilder { TimeProvider = time }.AddRetry(retries).Build();
    }

    /// <summary>How long a call is tried again after its first failure. A longer outage fails the task or the commit.</summary>
    public static TimeSpan MaxRetryTime { get; } = TimeSpan.FromSeconds(30);

    /// <summary>Whether a call that failed in this way could succeed a moment later.</summary>
    public static bool MayPass(Exception error) => error switch
    {
        FileNotFoundException or DirectoryNotFoundException or PathTooLongException or NonRetryableStoreException => false,
        IOException => error.HResult is not (FileExists or DiskFull or ReadOnlyFileSystem),
        _ => false,
    };

    /// <summary>Blocks until the call has succeeded, and throws its last failure if it never does.</summary>
    /// <param name="location">The store's <see cref="IFileStore.Location"/>.</param>
    public T Run<T>(string location, Func<T> call, CancellationToken cancel)
    {
        var context = ResilienceContextPool.Shared.Get(cancel);
        context.Properties.Set(CallKey, new RetriedCall(location, MaxRetryTime));
        try
        {
            using var slowCallTimer = WarnIfSlow(location);
            return _pipeline.Execute(_ => call(), context);
        }
        finally
        {
            ResilienceContextPool.Shared.Return(context);
        }
    }

    /// <summary>Like <see cref="Run"/>, but it holds no thread while it waits, and stays in the caller's synchronization context.</summary>
    public async Task<T> RunAsync<T>(string location, Func<Task<T>> call, TimeSpan retryTime, CancellationToken cancel)
    {
        var context = ResilienceContextPool.Shared.Get(continueOnCapturedContext: true, cancel);
        context.Properties.Set(CallKey, new RetriedCall(location, retryTime));
        try
        {
            using var slowCallTimer = WarnIfSlow(location);
            return await _pipeline.ExecuteAsync(async _ => await call(), context);
        }
        finally
        {
            ResilienceContextPool.Shared.Return(context);
        }
    }

    /// <summary>Hadoop's clients wait and retry for minutes by themselves, and the job would otherwise stand still in silence.</summary>
    private ITimer WarnIfSlow(string location)
    {
        var text = $"A call to the store {location} has taken over {SlowCallTime.TotalSeconds:0} s, and is still being waited for.";
        return _time.CreateTimer(_ => WarnAtLimitedRate(text), state: null, SlowCallTime, SlowCallTime);
    }

    private bool ShouldRetry(Exception? error, ResilienceContext context)
    {
        if (error is null || !MayPass(error) || !context.Properties.TryGetValue(CallKey, out var call))
        {
            return false;
        }

        // The time counts from the first failure, so that a call which failed by timing out is still tried again.
        call.FirstFailedAt ??= _time.GetTimestamp();
        if (_time.GetElapsedTime(call.FirstFailedAt.Value) >= call.RetryTime)
        {
            return false;
        }

        WarnAtLimitedRate($"The store {call.Location} is failing, so calls to it are being tried again. {error.Message}");
        return true;
    }

    private void WarnAtLimitedRate(string text)
    {
        int leftOut;
        lock (_lock)
        {
            if (_lastWarningAt is { } last && _time.GetElapsedTime(last) < MinTimeBetweenWarnings)
            {
                _warningsLeftOut++;
                return;
            }

            _lastWarningAt = _time.GetTimestamp();
            leftOut = _warningsLeftOut;
            _warningsLeftOut = 0;
        }

        _log.Warn(leftOut == 0 ? text : $"{text} (Failed or slow calls since the last such warning: {leftOut}.)");
    }

    /// <summary>What is remembered from one try of a call to the next.</summary>
    private sealed class RetriedCall(string location, TimeSpan retryTime)
    {
        public string Location => location;

        public TimeSpan RetryTime => retryTime;

        public long? FirstFailedAt { get; set; }
    }
}
