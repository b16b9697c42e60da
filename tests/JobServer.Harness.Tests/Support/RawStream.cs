using System.Buffers.Binary;
using System.Net;
using System.Net.Http.Headers;
using System.Threading.Channels;
using JobServer.Harness.Transport;

namespace JobServer.Harness.Tests.Support;

/// <summary>A fake harness's call that sends any bytes at all, each write in an HTTP/2 frame of its own.</summary>
internal sealed class RawStream : HttpContent
{
    private readonly Channel<byte[]> _writes = System.Threading.Channels.Channel.CreateUnbounded<byte[]>();
    private readonly HttpClient _client = new(new SocketsHttpHandler { UseProxy = false });
    private readonly Task<HttpResponseMessage> _response;

    public RawStream(FakeHarness fake, string method)
    {
        Headers.ContentType = new MediaTypeHeaderValue("application/grpc");
        var url = $"http://{fake.Address}/org.apache.beam.model.fn_execution.v1.BeamFn{method}/{method}";
        var request = new HttpRequestMessage(HttpMethod.Post, url)
        {
            Version = HttpVersion.Version20,
            VersionPolicy = HttpVersionPolicy.RequestVersionExact,
            Headers = { { "worker_id", fake.Start.WorkerId } },
            Content = this,
        };
        _response = _client.SendAsync(request, HttpCompletionOption.ResponseHeadersRead);
    }

    /// <summary>The bytes of a message as gRPC sends it.</summary>
    public static byte[] Frame(IMessage message)
    {
        var header = new byte[GrpcFrameHeader.Size];
        BinaryPrimitives.WriteInt32BigEndian(header.AsSpan(1), message.CalculateSize());
        return [.. header, .. message.ToByteArray()];
    }

    public void Send(params byte[] bytes) => _writes.Writer.TryWrite(bytes);

    public void SendByteByByte(byte[] bytes)
    {
        foreach (var one in bytes)
        {
            Send(one);
        }
    }

    /// <summary>Waits until the server has sent something on this call.</summary>
    public async Task WaitForFirstByteAsync()
    {
        var response = await _response;
        var body = await response.Content.ReadAsStreamAsync();
        await body.ReadExactlyAsync(new byte[1]);
    }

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
