using JobServer.Execution.Checkpoints;
using JobServer.Model;
using JobServer.Storage;
using JobServer.Testing;
using JobServer.Worker;
using Microsoft.Extensions.Logging.Abstractions;
using Microsoft.Extensions.Time.Testing;

namespace JobServer.Execution.Tests.Coordination;

public sealed class FolderLockTests : IDisposable
{
    private readonly TempFolder _folder = new();

    [Fact]
    public async Task A_local_folder_has_one_holder_at_a_time()
    {
        var store = new LocalFileStore(_folder["store"]);
        await using (await TakeAsync(store, new FakeTimeProvider()))
        {
            Assert.Contains("in use by another job", (await Assert.ThrowsAsync<FailureException>(() => TakeAsync(store, new FakeTimeProvider()))).Message);
        }

        await using var next = await TakeAsync(store, new FakeTimeProvider());
    }

    [Fact]
    public async Task A_lease_that_is_being_renewed_is_not_taken()
    {
        var (store, clock) = (new Remote(_folder["store"]), new FakeTimeProvider());
        await using var holder = await TakeAsync(store, clock);

        await Assert.ThrowsAsync<FailureException>(() => PassTimeUntilAsync(clock, TakeAsync(store, clock)));
        holder.Check();
    }

    [Fact]
    public async Task A_holder_that_was_paused_loses_its_lease_and_finds_out_before_it_writes()
    {
        var (store, clock) = (new Remote(_folder["store"]), new FakeTimeProvider());
        await using var paused = await TakeAsync(store, new FakeTimeProvider());

        await using var successor = await PassTimeUntilAsync(clock, TakeAsync(store, clock));

        successor.Check();
        Assert.Throws<FailureException>(paused.Check);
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

    private Task<FolderLock> TakeAsync(IFileStore store, TimeProvider clock) =>
        FolderLock.TakeAsync(store, _folder[Guid.NewGuid().ToString()], NullLogger.Instance, clock, CancellationToken.None);

    private sealed class Remote(string folder) : IFileStore
    {
        private readonly LocalFileStore _files = new(folder, durable: false);

        public string Location => "s3a://bucket/folder";

        public void Upload(string localPath, string name) => _files.Upload(localPath, name);

        public void Download(string name, string localPath) => _files.Download(name, localPath);

        public void Delete(string name) => _files.Delete(name);

        public IReadOnlyDictionary<string, long> List() => _files.List();
    }
}
