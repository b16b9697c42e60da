using JobServer.Platform;
using JobServer.Storage;
using JobServer.Testing;

namespace JobServer.Execution.Tests.Coordination;

/// <summary>A file survives a power cut only if the folders that lead to it have been synced too.</summary>
public sealed class LocalFileStoreTests : IDisposable
{
    private readonly TempFolder _folder = new();
    private readonly List<string> _synced = [];

    public LocalFileStoreTests() => File.WriteAllText(_folder["local"], "content");

    [Fact]
    public void An_upload_syncs_the_folder_once_the_file_is_in_it_and_the_first_also_syncs_the_folders_above()
    {
        var location = _folder["new/store"];
        var filesAtSync = new List<int>();
        var store = new LocalFileStore(location)
        {
            SyncFolder = folder =>
            {
                DurableFolder.Sync(folder);
                _synced.Add(folder);
                filesAtSync.Add(Directory.GetFiles(location).Length);
            },
        };

        store.Upload(_folder["local"], "first");
        Assert.Equal([location, _folder["new"], _folder.Path], _synced.Take(3));
        Assert.Equal(1, filesAtSync[0]);

        _synced.Clear();
        store.Upload(_folder["local"], "second");
        Assert.Equal([location], _synced);
        Assert.Equal(2, filesAtSync[^1]);
    }

    [Fact]
    public void A_store_that_goes_with_its_job_syncs_nothing()
    {
        var store = new LocalFileStore(_folder["store"], durable: false) { SyncFolder = _synced.Add };

        store.Upload(_folder["local"], "first");

        Assert.Equal(["first"], store.List().Keys);
        Assert.Empty(_synced);
    }

    [Fact]
    public void A_folder_that_cannot_be_synced_is_named()
    {
        var failure = Assert.Throws<IOException>(() => DurableFolder.Sync(_folder["missing"]));

        Assert.Contains(_folder["missing"], failure.Message);
    }

    [Fact]
    public void A_folder_that_cannot_be_read_is_not_taken_for_an_empty_one()
    {
        // A link to itself fails every call, as a broken mount does.
        File.CreateSymbolicLink(_folder["store"], _folder["store"]);
        var store = new LocalFileStore(_folder["store"]);

        Assert.Throws<IOException>(store.List);
        Assert.Throws<IOException>(() => store.Download("first", _folder["copy"]));
    }

    public void Dispose() => _folder.Dispose();
}
