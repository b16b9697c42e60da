using JobServer.Execution.Checkpoints;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Storage;
using JobServer.Testing;
using Microsoft.Extensions.Time.Testing;

namespace JobServer.Execution.Tests.Coordination;

/// <summary>How two jobs are kept from using one checkpoint folder, whether it is local or remote.</summary>
public sealed class FolderLockTests : IDisposable
{
    private readonly TempFolder _folder = new();
    private readonly List<string> _log = [];

    [Fact]
    public async Task A_local_folder_has_one_holder_at_a_time()
    {
        var store = new LocalFileStore(_folder["store"]);
        await using (await TakeAsync(store, new FakeTimeProvider()))
        {
            var failure = await Assert.ThrowsAsync<FailureException>(() => TakeAsync(store, new FakeTimeProvider()));
            Assert.Contains("in use by another job", failure.Message);
        }

        await using var next = await TakeAsync(store, new FakeTimeProvider());
    }

    [Fact]
    public async Task A_lease_that_is_being_renewed_is_not_taken()
    {
        var store = new FakeRemoteStore(_folder["store"]);
        var clock = new FakeTimeProvider();
        await using var holder = await TakeAsync(store, clock);

        await Assert.ThrowsAsync<FailureException>(() => PassTimeUntilAsync(clock, TakeAsync(store, clock)));
        holder.ThrowIfLost();
    }

    [Fact]
    public async Task A_holder_that_was_paused_loses_its_lease_and_finds_out_before_it_writes()
    {
        var store = new FakeRemoteStore(_folder["store"]);
        var clock = new FakeTimeProvider();

        // This holder has a clock of its own, which never moves, so it does not renew its lease.
        await using var paused = await TakeAsync(store, new FakeTimeProvider());

        await using var successor = await PassTimeUntilAsync(clock, TakeAsync(store, clock));

        successor.ThrowIfLost();
        Assert.Throws<FailureException>(paused.ThrowIfLost);
    }

    [Fact]
    public async Task Each_outage_that_stops_renewals_is_logged_once_and_the_lease_is_kept()
    {
        const string Warning = "The lease on s3a://bucket/folder could not be renewed: The store is down.";
        var store = new FakeRemoteStore(_folder["store"]);
        var clock = new FakeTimeProvider();
        await using var holder = await TakeAsync(store, clock);

        foreach (var isDown in new[] { true, false, true, false })
        {
            store.IsDown = isDown;
            clock.Advance(TimeSpan.FromSeconds(10));
        }

        Assert.Equal([Warning, Warning], _log);
        holder.ThrowIfLost();
    }

    [Fact]
    public async Task A_lease_that_cannot_be_removed_is_logged()
    {
        var store = new FakeRemoteStore(_folder["store"]);
        var holder = await TakeAsync(store, new FakeTimeProvider());
        store.IsDown = true;

        await holder.DisposeAsync();

        Assert.Equal(
            "The lease on s3a://bucket/folder could not be removed, so the next job there waits 12 s for it to run out: The store is down.",
            Assert.Single(_log));
    }

    public void Dispose() => _folder.Dispose();

    private static async Task<FolderLock> PassTimeUntilAsync(FakeTimeProvider clock, Task<FolderLock> taking)
    {
        while (!taking.IsCompleted)
        {
            clock.Advance(TimeSpan.FromSeconds(1));
            await Task.Yield();
        }

        return await taking;
    }

    private Task<FolderLock> TakeAsync(IFileStore store, TimeProvider clock)
    {
        var workFolder = _folder[Guid.NewGuid().ToString()];
        var log = new JobLogger(LogSources.Coordinator, line => _log.Add(line.Text), clock);
        return FolderLock.TakeAsync(store, workFolder, log, clock, CancellationToken.None);
    }

    /// <summary>A local folder that gives a remote location, so that it gets a lease and not a file lock.</summary>
    private sealed class FakeRemoteStore(string folder) : IFileStore
    {
        private readonly LocalFileStore _files = new(folder, durable: false);

        public bool IsDown { get; set; }

        public string Location => "s3a://bucket/folder";

        public void Upload(string localPath, string name) => Connect().Upload(localPath, name);

        public void Download(string name, string localPath) => Connect().Download(name, localPath);

        public void Delete(string name) => Connect().Delete(name);

        public IReadOnlyDictionary<string, long> List() => Connect().List();

        private LocalFileStore Connect()
        {
            if (IsDown)
            {
                throw new IOException("The store is down.");
            }

            return _files;
        }
    }
}
