using System.Collections.Concurrent;
using JobServer.Model.Logging;
using JobServer.Storage;
using JobServer.Testing;
using Microsoft.Extensions.Time.Testing;

namespace JobServer.Execution.Tests.Storage;

/// <summary>How a task's calls to the store are tried again. They block, so each runs on a thread of its own.</summary>
public sealed class RetryingFileStoreTests : IDisposable
{
    private readonly TempFolder _folder = new();
    private readonly FakeTimeProvider _clock = new();
    private readonly ConcurrentQueue<string> _log = [];
    private readonly CancellationTokenSource _cancel = new();
    private readonly RetryingFileStore _store;
    private int _failuresLeft;

    public RetryingFileStoreTests()
    {
        File.WriteAllText(_folder["local"], "the whole file");
        var local = new LocalFileStore(_folder["store"]) { SyncFolder = _ => TearAndFail() };
        var log = new JobLogger(LogSources.Coordinator, line => _log.Enqueue(line.Text), _clock);
        _store = new RetryingFileStore(local, new StoreRetries(log, _clock), _cancel.Token);
    }

    [Fact]
    public async Task An_upload_that_was_torn_ends_whole_with_one_warning()
    {
        _failuresLeft = 3;

        var upload = Task.Run(() => _store.Upload(_folder["local"], "file"));
        await Eventually.TrueAsync(() =>
        {
            _clock.Advance(TimeSpan.FromMilliseconds(20));
            return upload.IsCompleted;
        });

        await upload;
        Assert.Equal("the whole file", await File.ReadAllTextAsync(_folder["store/file"]));
        Assert.Equal([$"The store {_store.Location} is failing, so calls to it are being tried again. Stale file handle."], _log);
    }

    [Fact]
    public async Task Cancelling_the_task_ends_the_wait_between_tries()
    {
        _failuresLeft = int.MaxValue;
        var upload = Task.Run(() => _store.Upload(_folder["local"], "file"));
        await Eventually.TrueAsync(() => !_log.IsEmpty);

        await _cancel.CancelAsync();

        await Assert.ThrowsAnyAsync<OperationCanceledException>(() => upload);
    }

    [Fact]
    public void A_missing_file_a_bad_name_and_a_full_disk_are_not_tried_again()
    {
        Assert.Throws<FileNotFoundException>(() => _store.Download("missing", _folder["copy"]));
        Assert.Throws<NonRetryableStoreException>(() => _store.Upload(_folder["local"], "../outside"));
        Assert.False(StoreRetries.MayPass(new IOException("No space left on device", hresult: 28)));
        Assert.Empty(_log);
    }

    public void Dispose()
    {
        _cancel.Dispose();
        _folder.Dispose();
    }

    private void TearAndFail()
    {
        if (_failuresLeft > 0)
        {
            _failuresLeft--;
            File.WriteAllText(_folder["store/file"], "the wh");
            throw new IOException("Stale file handle.");
        }
    }
}
