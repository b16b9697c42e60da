using System.Net;
using System.Net.Sockets;
using JobServer.Spark.Bridge.Connections;
using JobServer.Spark.Bridge.Messages;
using Microsoft.Extensions.Logging.Abstractions;

namespace JobServer.Spark.Tests;

public sealed class BridgeListenerTests
{
    private const byte AnswerKind = 7;
    private const int EndOfStream = -1;

    [Theory]
    [InlineData("issued", true)]
    [InlineData("revoked", false)]
    [InlineData("guessed", false)]
    public void A_listener_admits_only_the_secrets_that_it_expects(string secret, bool isAdmitted)
    {
        using var listener = new BridgeListener(IPAddress.Loopback, port: 0, NullLogger.Instance);
        listener.Expect("issued", Answer);
        listener.Expect("revoked", Answer);
        listener.Revoke("revoked");

        using var client = new TcpClient("127.0.0.1", listener.Port) { ReceiveTimeout = 60_000 };
        using var frames = new FrameConnection(client.GetStream());
        frames.Write((byte)SetupFrameKind.First, PayloadWriter.Encode(new Hello(secret, BridgeListener.ProtocolVersion)).Span);

        Assert.Equal(isAdmitted ? AnswerKind : EndOfStream, client.GetStream().ReadByte());
    }

    private static void Answer(FrameConnection stream, int protocolVersion) => stream.Write(AnswerKind, []);
}
