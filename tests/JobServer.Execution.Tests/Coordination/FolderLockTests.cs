using System.Collections.Concurrent;
using JobServer.Execution.Checkpoints;
using JobServer.Execution.Tests.Simulation;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Protocol;
using JobServer.Storage;
using JobServer.Testing;
using Microsoft.Extensions.Time.Testing;

namespace JobServer.Execution.Tests.Coordination;

/// <summary>How two jobs are kept from using one checkpoint folder, whether it is local or remote.</summary>
public sealed class FolderLockTests : IDisposable
{
    private readonly TempFolder _folder = new();
    private readonly ConcurrentQueue<string> _log = [];
    private readonly EventLoop _loop = new(new Random(1));
    private readonly FakeRemoteStore _remote;

    public FolderLockTests() => _remote = new FakeRemoteStore(_folder["remote"]);

    [Fact]
    public async Task A_local_folder_has_one_holder_at_a_time_unless_the_caller_has_locked_it()
    {
        var store = new LocalFileStore(_folder["store"]);
        await using (await TakeAsync("first", store: store))
        {
            var failure = await Assert.ThrowsAsync<FailureException>(() => TakeAsync("second", store: store));
            Assert.Contains("in use by another job", failure.Message);
            await using var trusted = await TakeAsync("third", store: store, isLocked: true);
        }

        await using var next = await TakeAsync("fourth", store: store);
    }

    [Fact]
    public void A_lease_that_is_being_renewed_is_not_taken_and_its_holder_is_named() => Run(async () =>
    {
        await using var holder = await TakeAsync("first");

        var failure = await Assert.ThrowsAsync<FailureException>(() => TakeAsync("second"));

        Assert.Contains("s3a://bucket/folder is in use by another job, 'first' (first-id).", failure.Message);
        holder.ThrowIfLost();
    });

    [Fact]
    public void A_holder_that_was_paused_loses_the_folder_for_good_and_its_renewals_keep_no_job_out() => Run(async () =>
    {
        var stoppedClock = new FakeTimeProvider();
        await using var paused = await TakeAsync("first", stoppedClock);
        await using (var successor = await TakeAsync("second"))
        {
            Assert.Equal(12_000, _loop.ElapsedMillis);
            stoppedClock.Advance(TimeSpan.FromSeconds(3));
            await Task.Delay(TimeSpan.FromSeconds(1), _loop.Clock);
            successor.ThrowIfLost();
            Assert.Throws<FailureException>(paused.ThrowIfLost);
        }

        await using var third = await TakeAsync("third");

        Assert.Equal(13_000, _loop.ElapsedMillis);
        Assert.Equal(3, third.Epoch);
        Assert.Throws<FailureException>(paused.ThrowIfLost);
    });

    [Fact]
    public void Of_jobs_that_come_at_the_same_moment_at_most_one_gets_the_folder() => Run(async () =>
    {
        for (var i = 0; i < 30; i++)
        {
            var store = new FakeRemoteStore(_folder[$"race-{i}"]);
            Task<FolderLock>[] rivals = [TakeAsync("a", store: store), TakeAsync("b", store: store), TakeAsync("c", store: store)];
            await Scheduling.WaitUntilEndedAsync(Task.WhenAll(rivals));

            var winners = rivals.Where(rival => rival.IsCompletedSuccessfully).ToList();
            Assert.InRange(winners.Count, 0, 1);
            foreach (var winner in winners)
            {
                await using var folderLock = await winner;
                folderLock.ThrowIfLost();
            }
        }
    });

    [Fact]
    public void A_job_does_not_wait_for_the_lease_that_it_could_not_remove() => Run(async () =>
    {
        var before = await TakeAsync("first");
        _remote.BeforeCall = _ => throw new NonRetryableStoreException("The driver has gone.");
        await before.DisposeAsync();
        _remote.BeforeCall = _ => { };

        await using var after = await TakeAsync("first");

        Assert.Equal(0, _loop.ElapsedMillis);
        Assert.Throws<FailureException>(before.ThrowIfLost);
        Assert.StartsWith("The lease on s3a://bucket/folder could not be removed", Assert.Single(_log));
    });

    [Fact]
    public void Each_long_outage_is_logged_once_and_the_folder_is_kept() => Run(async () =>
    {
        await using var holder = await TakeAsync("first");

        for (var outage = 0; outage < 2; outage++)
        {
            _remote.BeforeCall = _ => throw new IOException("The store is down.");
            await Task.Delay(TimeSpan.FromMinutes(2), _loop.Clock);
            _remote.BeforeCall = _ => { };
            await Task.Delay(TimeSpan.FromSeconds(10), _loop.Clock);
        }

        Assert.Equal(2, _log.Count(line => line == "The lease on s3a://bucket/folder could not be renewed: The store is down."));
        holder.ThrowIfLost();
    });

    [Fact]
    public async Task Neither_a_stalled_listing_nor_a_stalled_renewal_stops_the_lease_from_being_renewed()
    {
        var clock = new FakeTimeProvider();
        using var answer = new ManualResetEventSlim();
        await using var holder = await TakeAsync("first", clock);
        var stalledCalls = 0;
        _remote.BeforeCall = _ =>
        {
            if (Interlocked.Increment(ref stalledCalls) <= 2)
            {
                answer.Wait();
            }
        };

        var listing = Task.Run(_remote.List);
        clock.Advance(TimeSpan.FromSeconds(3));
        await Eventually.TrueAsync(() => stalledCalls == 2);
        clock.Advance(TimeSpan.FromSeconds(3));

        await Eventually.TrueAsync(() => Directory.GetFiles(_folder["remote"], "lease-*-3").Length == 1);
        answer.Set();
        await listing;
    }

    [Fact]
    public async Task A_cancelled_job_does_not_wait_for_a_call_that_has_stalled()
    {
        var clock = new FakeTimeProvider();
        var answer = new TaskCompletionSource();
        var stalled = new TaskCompletionSource(TaskCreationOptions.RunContinuationsAsynchronously);
        using var cancel = new CancellationTokenSource();
        _remote.BeforeCall = _ =>
        {
            stalled.SetResult();
            answer.Task.Wait();
        };
        var taking = Task.Run(() => TakeAsync("first", clock, cancel: cancel.Token));
        await stalled.Task;

        await cancel.CancelAsync();
        await Eventually.TrueAsync(() =>
        {
            clock.Advance(TimeSpan.FromSeconds(1));
            return taking.IsCompleted;
        });

        await Assert.ThrowsAnyAsync<OperationCanceledException>(() => taking);
        answer.SetResult();
    }

    public void Dispose() => _folder.Dispose();

    /// <summary>Runs a test on one thread, with a clock that jumps ahead whenever nothing else can run.</summary>
    private void Run(Func<Task> test) => _loop.Run(async () =>
    {
        await test();
        return true;
    });

    private Task<FolderLock> TakeAsync(
        string name,
        TimeProvider? clock = null,
        IFileStore? store = null,
        bool isLocked = false,
        CancellationToken cancel = default)
    {
        clock ??= store is LocalFileStore ? new FakeTimeProvider() : _loop.Clock;
        var spec = new JobSpec { JobName = name, JobId = $"{name}-id" };
        var job = new ExecutionRequest(spec, new Dictionary<string, string>(), _folder[name]) { FolderIsLocked = isLocked };
        var log = new JobLogger(LogSources.Coordinator, line => _log.Enqueue(line.Text), clock);
        return FolderLock.TakeAsync(new CoordinatorStore(store ?? _remote, log, clock), job, log, clock, cancel);
    }

    /// <summary>A local folder that gives a remote location, so that it gets a lease and not a file lock.</summary>
    private sealed class FakeRemoteStore(string folder) : IFileStore
    {
        private readonly LocalFileStore _files = new(folder, durable: false);

        public Action<StoreCall> BeforeCall { get; set; } = _ => { };

        public string Location => "s3a://bucket/folder";

        public void Upload(string localPath, string name) => Connect(StoreCall.Upload).Upload(localPath, name);

        public void Download(string name, string localPath) => Connect(StoreCall.Download).Download(name, localPath);

        public void Delete(string name) => DeleteAll([name]);

        public void DeleteAll(IReadOnlyList<string> names) => ((IFileStore)Connect(StoreCall.Delete)).DeleteAll(names);

        public IReadOnlyDictionary<string, long> List() => Connect(StoreCall.List).List();

        private LocalFileStore Connect(StoreCall call)
        {
            BeforeCall(call);
            return _files;
        }
    }
}
