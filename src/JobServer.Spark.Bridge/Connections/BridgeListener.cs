using System.Collections.Concurrent;
using System.Net;
using System.Net.Sockets;
using System.Security.Cryptography;
using System.Text;
using JobServer.Model.Logging;
using JobServer.Spark.Bridge.Messages;
using Microsoft.Extensions.Logging;

namespace JobServer.Spark.Bridge.Connections;

/// <summary>Takes an authenticated connection, on a thread that it may keep for as long as it likes.</summary>
/// <param name="protocolVersion">The version that the JVM's bridge speaks.</param>
public delegate void AcceptConnection(FrameConnection stream, int protocolVersion);

/// <summary>
/// A port for the Java bridge to connect to. It accepts only a JVM whose first frame holds a secret that it has been told to
/// expect. The server has one for its drivers, and each <see cref="ParentJvm"/> has one. Any thread may call it.
/// </summary>
public sealed class BridgeListener : IDisposable
{
    /// <summary>The version of the bridge's messages. It must equal the one in FrameSocket.java.</summary>
    public const int ProtocolVersion = 2;

    // Anyone who can reach the port can connect, so what a caller costs before it has authenticated is bounded.
    private const int MaxUnauthenticatedConnections = 256;
    private const int MaxHelloBytes = 256;
    private const int HelloTimeoutMillis = 30_000;

    private const int SecretLength = 48;
    private const int AcceptRetryMillis = 10;

    private readonly Socket _socket;
    private readonly ILogger _log;
    private readonly ConcurrentDictionary<string, AcceptConnection> _acceptorsBySecret = [];
    private int _unauthenticatedConnections;
    private volatile bool _closed;

    /// <param name="port">0 picks a free one.</param>
    /// <exception cref="SocketException">The port cannot be bound.</exception>
    public BridgeListener(IPAddress address, int port, ILogger log)
    {
        _log = log;
        _socket = new Socket(address.AddressFamily, SocketType.Stream, ProtocolType.Tcp);
        try
        {
            if (address.Equals(IPAddress.IPv6Any))
            {
                _socket.DualMode = true;
            }

            _socket.Bind(new IPEndPoint(address, port));
            _socket.Listen();
        }
        catch
        {
            _socket.Dispose();
            throw;
        }

        Port = ((IPEndPoint)_socket.LocalEndPoint!).Port;
        Threads.Start("bridge listener", AcceptConnections);
    }

    public int Port { get; }

    public static string NewSecret() => RandomNumberGenerator.GetHexString(SecretLength, lowercase: true);

    /// <summary>Hands every connection that presents this secret to <paramref name="accept"/>, until it is revoked.</summary>
    public void Expect(string secret, AcceptConnection accept) => _acceptorsBySecret[secret] = accept;

    public void Revoke(string secret) => _acceptorsBySecret.TryRemove(secret, out _);

    public void Dispose()
    {
        _closed = true;
        _socket.Dispose();
    }

    private void AcceptConnections()
    {
        while (!_closed)
        {
            try
            {
                var connection = _socket.Accept();
                if (Volatile.Read(ref _unauthenticatedConnections) >= MaxUnauthenticatedConnections)
                {
                    connection.Dispose();
                    continue;
                }

                Interlocked.Increment(ref _unauthenticatedConnections);
                Threads.Start("bridge connection", () => Handshake(connection));
            }
            catch (Exception e) when (FrameConnection.IsClosure(e))
            {
                // Either the listener was closed, or the process has no file descriptor to spare for the time being.
                Thread.Sleep(AcceptRetryMillis);
            }
        }
    }

    private void Handshake(Socket connection)
    {
        FrameConnection stream;
        Hello hello;
        try
        {
            connection.NoDelay = true;
            stream = new FrameConnection(new NetworkStream(connection, ownsSocket: true));
            stream.SetReadTimeout(HelloTimeoutMillis);
            hello = PayloadReader.Decode<Hello>(stream.Read(MaxHelloBytes).Body);
            stream.SetReadTimeout(Timeout.Infinite);
        }
        catch (Exception e) when (FrameConnection.IsClosure(e))
        {
            Refuse(connection, e.Message);
            return;
        }
        finally
        {
            Interlocked.Decrement(ref _unauthenticatedConnections);
        }

        var accept = FindAcceptor(hello.Secret);
        if (accept is null)
        {
            Refuse(connection, "Its secret is not one that is expected.");
            return;
        }

        accept(stream, hello.ProtocolVersion);
    }

    /// <summary>The caller gets no answer. Port scans and health checks end up here too, so this is not a warning.</summary>
    private void Refuse(Socket connection, string reason)
    {
        connection.Dispose();
        _log.Debug($"A connection to the Spark bridge's port {Port} was refused. {reason}");
    }

    /// <summary>Compares in constant time, which a look-up in the dictionary would not.</summary>
    private AcceptConnection? FindAcceptor(string presentedSecret)
    {
        var presented = Encoding.UTF8.GetBytes(presentedSecret);
        foreach (var (secret, accept) in _acceptorsBySecret)
        {
            if (CryptographicOperations.FixedTimeEquals(Encoding.UTF8.GetBytes(secret), presented))
            {
                return accept;
            }
        }

        return null;
    }
}
