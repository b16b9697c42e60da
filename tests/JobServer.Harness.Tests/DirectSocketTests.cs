using System.Net;
using System.Net.Sockets;
using JobServer.Harness.Transport;

namespace JobServer.Harness.Tests;

public sealed class DirectSocketTests : IDisposable
{
    private readonly Socket _peer = new(AddressFamily.InterNetwork, SocketType.Stream, ProtocolType.Tcp);
    private readonly Socket _ours;

    public DirectSocketTests()
    {
        using var listener = new TcpListener(IPAddress.Loopback, 0);
        listener.Start();
        _peer.Connect(listener.LocalEndpoint);
        _ours = listener.AcceptSocket();
    }

    public static TheoryData<bool> BothWays => [false, true];

    [Theory]
    [MemberData(nameof(BothWays))]
    public async Task A_write_to_a_peer_that_does_not_read_stops_short_and_loses_nothing(bool portable)
    {
        var socket = new DirectSocket(_ours, portable);
        var (bytes, received) = (RandomBytes(1, 32 << 20), new byte[32 << 20]);
        var sent = await Blocking(() => socket.TrySend(bytes));
        Assert.InRange(sent, 1, bytes.Length - 1);

        using var stream = new NetworkStream(_peer);
        var reading = stream.ReadExactlyAsync(received).AsTask();
        await Blocking(() =>
        {
            for (; sent < bytes.Length; sent += socket.TrySend(bytes.AsSpan(sent)))
            {
                socket.WaitForRoom();
            }
        });
        await reading.WaitAsync(Eventually.Deadline);
        Assert.True(bytes.AsSpan().SequenceEqual(received));
    }

    [Theory]
    [MemberData(nameof(BothWays))]
    public async Task A_read_waits_for_bytes_and_ends_when_our_side_is_shut_down(bool portable)
    {
        var (socket, buffer) = (new DirectSocket(_ours, portable), new byte[8]);
        var reading = Blocking(() => socket.Receive(buffer));
        _peer.Send([7]);
        Assert.Equal((1, 7), (await reading, buffer[0]));

        reading = Blocking(() => socket.Receive(buffer));
        _ours.Shutdown(SocketShutdown.Both);
        Assert.Equal(0, await reading);
    }

    [Theory]
    [MemberData(nameof(BothWays))]
    public async Task A_reset_ends_a_read_and_fails_a_write(bool portable)
    {
        var socket = new DirectSocket(_ours, portable);
        _peer.LingerState = new LingerOption(enable: true, seconds: 0);
        _peer.Close();

        Assert.Equal(0, await Blocking(() => socket.Receive(new byte[8])));
        Assert.Throws<SocketException>(() => socket.TrySend([1]));
    }

    public void Dispose()
    {
        _peer.Dispose();
        _ours.Dispose();
    }
}
