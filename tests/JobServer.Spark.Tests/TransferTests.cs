using System.Net;
using System.Net.Sockets;
using JobServer.Protocol;
using JobServer.Spark.Bridge;
using JobServer.Spark.Bridge.Connections;
using JobServer.Spark.Bridge.Stores;
using JobServer.Spark.Engine.Applications;
using JobServer.Spark.Engine.Jobs;
using JobServer.Storage;
using JobServer.Testing;
using JobServer.Worker;
using Kind = JobServer.Protocol.Failure.Types.Kind;

namespace JobServer.Spark.Tests;

public sealed class TransferTests : IDisposable
{
    private readonly TempFolder folder = new();

    public void Dispose() => folder.Dispose();

    [Theory]
    [InlineData(0)]
    [InlineData(1)]
    [InlineData(RemoteFileStore.ChunkBytes)]
    [InlineData((2 * RemoteFileStore.ChunkBytes) + 1)]
    public void A_file_goes_to_the_coordinators_folder_and_back(int length)
    {
        using var server = new StoreServer(new LocalFileStore(folder["store"]), folder["transfers"]);
        var store = new RemoteFileStore("/elsewhere", request => new PayloadReader(server.Serve(new PayloadReader(request.Body)).Body));
        var content = new byte[length];
        new Random(length).NextBytes(content);
        File.WriteAllBytes(folder["up"], content);

        Assert.Empty(store.List());
        store.Upload(folder["up"], "state-1");
        Assert.Equal(new Dictionary<string, long> { ["state-1"] = length }, store.List());
        store.Download("state-1", folder["down"]);
        Assert.Equal(content, File.ReadAllBytes(folder["down"]));

        store.Delete("state-1");
        store.Delete("state-1");
        Assert.Throws<FileNotFoundException>(() => store.Download("state-1", folder["missing"]));
        Assert.False(File.Exists(folder["missing"]));
        Assert.Empty(Directory.GetFiles(folder["transfers"]));
    }

    [Theory]
    [InlineData("hdfs:///a", true, "hdfs:///a")]
    [InlineData("alluxio://zk@a:2181;b:2181/x y", true, "alluxio://zk@a:2181;b:2181/x y")]
    [InlineData("file:///a/b c", false, "/a/b c")]
    [InlineData("file:/a", false, "/a")]
    [InlineData("/a/12:30/b", false, "/a/12:30/b")]
    public void A_checkpoint_folder_is_local_or_Hadoops(string text, bool hadoop, string expected) =>
        Assert.Equal(new StoreAddress(hadoop, expected), StoreAddress.Parse(text));

    [Theory]
    [InlineData("s3a://key:hunter2@bucket/a", "s3a://key:********@bucket/a")]
    [InlineData("alluxio://zk@a:2181;b:2181/x", "alluxio://zk@a:2181;b:2181/x")]
    public void A_stores_location_shows_no_password(string uri, string shown) =>
        Assert.Equal(shown, new RemoteFileStore(uri, _ => new(default)).Location);

    [Fact]
    public void Only_the_overflow_of_the_attempt_that_won_is_collected()
    {
        var blocks = new Fields().Bytes([1, 2, 3]).Bytes([4]).Body;
        var collected = new List<byte[]>();
        using (var gathering = new Gathering(folder.Path))
        {
            gathering.Append("lost", [9, 9, 9]);
            gathering.Append("won", blocks.Span[..6]);
            var reply = new Fields().Add("won").Bytes(blocks.Span[6..]).Add("small").Bytes(new Fields().Bytes([5]).Body.Span);
            gathering.Deliver(new PayloadReader(reply.Body), block => collected.Add(block.ToArray()), default);
        }

        Assert.Equal([[1, 2, 3], [4], [5]], collected);
        Assert.Empty(Directory.GetFiles(folder.Path));
    }

    [Fact]
    public void Sparks_error_gives_back_the_failure_of_the_last_attempt()
    {
        var (failures, whole) = (new FailedAttempts(), new Failure { Kind = Kind.UserCode, Message = "all of it", TransformId = "t" });
        failures.Add(new() { Mark = "b2", Failure = whole });
        failures.Add(new() { Mark = "c3", Failure = new() { Message = "another task's" } });

        Assert.Equal(whole, failures.Explain("Step", "Task 0 failed 4 times, most recent failure: java.io.IOException: [beam b2] all [beam lost] [/beam]\n\tat x"));
        Assert.Equal(new Failure { Kind = Kind.Lost, Message = "It\ndied." }, failures.Explain("Step", "IOException: [beam lost] It\ndied. [/beam]"));
        Assert.Equal(
            new Failure { Kind = Kind.Lost, Message = "Spark could not run 'Step': ExecutorLostFailure (killed by YARN)" },
            failures.Explain("Step", "ExecutorLostFailure (killed by YARN)\n\tat x"));
    }

    [Fact]
    public async Task An_artifact_is_copied_once_and_kept_while_there_is_room()
    {
        List<string> copies = [], discarded = [];
        var cache = new ContentCache(idleBytes: 3 << 20, discarded.Add);
        Task<string> Hold(string sha256) => cache.HoldAsync(sha256, name =>
        {
            copies.Add(name);
            return Task.FromResult(2L << 20);
        }, default);

        await Assert.ThrowsAsync<IOException>(() => cache.HoldAsync("a", _ => throw new IOException(), default));
        Assert.Single(discarded);
        var (a, b) = (await Hold("a"), await Hold("b"));
        cache.Release("a");
        Assert.Equal(a, await Hold("a"));
        cache.Release("a");
        cache.Release("b");
        Assert.Equal([a, b], copies);
        Assert.Equal([a], discarded[1..]);
    }

    [Theory]
    [InlineData("issued", true)]
    [InlineData("revoked", false)]
    [InlineData("guessed", false)]
    public void A_doorway_admits_only_the_secrets_that_it_expects(string secret, bool admitted)
    {
        using var doorway = new BridgeListener(IPAddress.Loopback, 0);
        foreach (var each in new[] { "issued", "revoked" })
        {
            doorway.Expect(each, (stream, _) => stream.Write(7, []));
        }

        doorway.Revoke("revoked");
        using var client = new TcpClient("127.0.0.1", doorway.Port) { ReceiveTimeout = 60_000 };
        using var frames = new FrameStream(client.GetStream());
        frames.Write(0, new Fields().Add(secret).Add(BridgeListener.Protocol).Body.Span);
        Assert.Equal(admitted ? 7 : -1, client.GetStream().ReadByte());
    }
}
