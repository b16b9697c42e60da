using JobServer.Spark.Bridge.Messages;
using JobServer.Spark.Bridge.Stores;
using JobServer.Spark.Engine;
using JobServer.Storage;
using JobServer.Testing;

namespace JobServer.Spark.Tests;

/// <summary>A store of state files that another process opens.</summary>
public sealed class RemoteFileStoreTests : IDisposable
{
    private readonly TempFolder _folder = new();

    public void Dispose() => _folder.Dispose();

    [Theory]
    [InlineData(0)]
    [InlineData(1)]
    [InlineData(RemoteFileStore.ChunkBytes)]
    [InlineData((2 * RemoteFileStore.ChunkBytes) + 1)]
    public void A_file_goes_to_the_coordinators_folder_and_back(int length)
    {
        using var server = new StoreServer(new LocalFileStore(_folder["store"]), _folder["transfers"]);
        var store = new RemoteFileStore("/elsewhere", request =>
        {
            var received = PayloadReader.Decode<FileRequest>(PayloadWriter.Encode(request));
            return new PayloadReader(server.Serve(received));
        });
        var content = new byte[length];
        new Random(length).NextBytes(content);
        File.WriteAllBytes(_folder["up"], content);

        Assert.Empty(store.List());
        store.Upload(_folder["up"], "state-1");
        Assert.Equal(new Dictionary<string, long> { ["state-1"] = length }, store.List());
        store.Download("state-1", _folder["down"]);
        Assert.Equal(content, File.ReadAllBytes(_folder["down"]));

        // To delete a file that is gone is no error.
        store.Delete("state-1");
        store.Delete("state-1");
        Assert.Throws<FileNotFoundException>(() => store.Download("state-1", _folder["missing"]));
        Assert.False(File.Exists(_folder["missing"]));
        Assert.Empty(Directory.GetFiles(_folder["transfers"]));
    }

    [Fact]
    public void Many_files_are_deleted_in_one_request_which_names_those_that_are_left()
    {
        var local = new LocalFileStore(_folder["store"]);
        using var server = new StoreServer(local, _folder["transfers"]);
        var requests = 0;
        var store = new RemoteFileStore("/elsewhere", request =>
        {
            requests++;
            return new PayloadReader(server.Serve(request));
        });
        Directory.CreateDirectory(_folder["store/folder"]);
        File.WriteAllText(_folder["store/first"], "");
        File.WriteAllText(_folder["store/last"], "");

        var failure = Assert.Throws<UndeletedFilesException>(() => store.DeleteAll(["first", "folder", "missing", "last"]));

        Assert.Equal(["folder"], failure.Names);
        Assert.Equal(1, requests);
        Assert.Empty(local.List());
    }

    [Fact]
    public void A_failure_that_cannot_pass_is_still_one_on_the_other_side()
    {
        var denied = new RemoteFileStore("/a", _ => new PayloadReader(StoreServer.FailureAnswer(new UnauthorizedAccessException())));
        var down = new RemoteFileStore("/a", _ => new PayloadReader(StoreServer.FailureAnswer(new IOException())));

        Assert.Throws<NonRetryableStoreException>(denied.List);
        Assert.Throws<IOException>(down.List);
    }

    [Theory]
    [InlineData("hdfs:///a", true, "hdfs:///a")]
    [InlineData("alluxio://zk@a:2181;b:2181/x y", true, "alluxio://zk@a:2181;b:2181/x y")]
    [InlineData("file:///a/b c", false, "/a/b c")]
    [InlineData("file:/a", false, "/a")]
    [InlineData("/a/12:30/b", false, "/a/12:30/b")]
    public void A_checkpoint_folder_is_local_or_Hadoops(string text, bool isHadoop, string expected) =>
        Assert.Equal(new StoreAddress(isHadoop, expected), StoreAddress.Parse(text));

    [Theory]
    [InlineData("s3a://key:hunter2@bucket/a", "s3a://key:********@bucket/a")]
    [InlineData("alluxio://zk@a:2181;b:2181/x", "alluxio://zk@a:2181;b:2181/x")]
    public void A_stores_location_shows_no_password(string uri, string shown) =>
        Assert.Equal(shown, new RemoteFileStore(uri, _ => new PayloadReader(default)).Location);
}
