using System.Collections.Concurrent;
using System.Net;
using System.Net.Sockets;
using System.Security.Cryptography;
using System.Text;
using JobServer.Spark.Bridge.Connections;

namespace JobServer.Spark.Bridge.Connections;

/// <summary>A listening port that admits only JVMs whose first frame holds a secret that was issued for it.</summary>
public sealed class BridgeListener : IDisposable
{
    /// <summary>Of the frames, which a bridge states after its secret.</summary>
    public const int Protocol = 1;

    private const int MaxStrangers = 256;

    private readonly Socket listener;
    private readonly ConcurrentDictionary<string, Action<FrameStream, int>> expected = [];
    private int strangers;
    private volatile bool closed;

    /// <exception cref="SocketException">The port cannot be bound.</exception>
    public BridgeListener(IPAddress address, int port)
    {
        listener = new Socket(address.AddressFamily, SocketType.Stream, ProtocolType.Tcp);
        try
        {
            if (address.Equals(IPAddress.IPv6Any))
            {
                listener.DualMode = true;
            }

            listener.Bind(new IPEndPoint(address, port));
            listener.Listen();
        }
        catch
        {
            listener.Dispose();
            throw;
        }

        Port = ((IPEndPoint)listener.LocalEndPoint!).Port;
        Threads.Start("bridge listener", Accept);
    }

    public int Port { get; }

    public static string NewSecret() => RandomNumberGenerator.GetHexString(48, lowercase: true);

    /// <param name="admit">Takes the connection and the bridge's protocol version, on a thread that it may keep.</param>
    public void Expect(string secret, Action<FrameStream, int> admit) => expected[secret] = admit;

    public void Revoke(string secret) => expected.TryRemove(secret, out _);

    public void Dispose()
    {
        closed = true;
        listener.Dispose();
    }

    private Action<FrameStream, int>? Find(ReadOnlyMemory<byte> presented) =>
        expected.FirstOrDefault(each => CryptographicOperations.FixedTimeEquals(Encoding.UTF8.GetBytes(each.Key), presented.Span)).Value;

    private void Accept()
    {
        while (!closed)
        {
            try
            {
                var socket = listener.Accept();
                if (Volatile.Read(ref strangers) >= MaxStrangers)
                {
                    socket.Dispose();
                    continue;
                }

                Interlocked.Increment(ref strangers);
                Threads.Start("bridge connection", () => Greet(socket));
            }
            catch (Exception error) when (FrameStream.IsClosure(error))
            {
                // Closed, or out of file descriptors for now.
                Thread.Sleep(10);
            }
        }
    }

    private void Greet(Socket socket)
    {
        (FrameStream Stream, Action<FrameStream, int>? Admit, int Protocol) caller = default;
        try
        {
            socket.NoDelay = true;
            var stream = new FrameStream(new NetworkStream(socket, ownsSocket: true)) { ReadTimeout = 30_000 };
            var hello = stream.Read(limit: 256).Body;
            stream.ReadTimeout = Timeout.Infinite;
            caller = (stream, Find(hello.Bytes()), hello.Int());
        }
        catch (Exception error) when (FrameStream.IsClosure(error))
        {
            // A stranger gets no answer.
        }

        Interlocked.Decrement(ref strangers);
        if (caller.Stream is null || caller.Admit is null)
        {
            socket.Dispose();
            return;
        }

        caller.Admit(caller.Stream, caller.Protocol);
    }
}
