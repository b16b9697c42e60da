using System.Net;
using System.Threading.Channels;

namespace JobServer.Harness.Tests.Support;

/// <summary>A fake harness's call that sends any bytes at all, each write in an HTTP/2 frame of its own.</summary>
internal sealed class RawStream : HttpContent
{
    private readonly Channel<byte[]> _writes = System.Threading.Channels.Channel.CreateUnbounded<byte[]>();
    private readonly HttpClient _client = new(new SocketsHttpHandler { UseProxy = false });

    public RawStream(FakeHarness fake, string method)
    {
        var request = new HttpRequestMessage(HttpMethod.Post, $"http://{fake.Address}/org.apache.beam.model.fn_execution.v1.BeamFn{method}/{method}")
        {
            Version = HttpVersion.Version20,
            VersionPolicy = HttpVersionPolicy.RequestVersionExact,
            Headers = { { "worker_id", fake.Start.WorkerId } },
            Content = this,
        };
        Response = _client.SendAsync(request, HttpCompletionOption.ResponseHeadersRead);
    }

    public Task<HttpResponseMessage> Response { get; }

    public void Send(params byte[] bytes) => _writes.Writer.TryWrite(bytes);

    public void End() => _writes.Writer.TryComplete();

    protected override async Task SerializeToStreamAsync(Stream stream, TransportContext? context)
    {
        await stream.FlushAsync();
        await foreach (var bytes in _writes.Reader.ReadAllAsync())
        {
            await stream.WriteAsync(bytes);
            await stream.FlushAsync();
        }
    }

    protected override bool TryComputeLength(out long length)
    {
        length = 0;
        return false;
    }

    protected override void Dispose(bool disposing)
    {
        End();
        _client.Dispose();
        base.Dispose(disposing);
    }
}
