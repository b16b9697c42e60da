using System.Net.Sockets;
using System.Runtime.InteropServices;

namespace JobServer.Harness.Transport;

/// <summary>
/// A socket whose reads wait and whose writes do not. .NET has one setting for both, so each read must poll first. On Linux the
/// socket blocks and each write asks not to, which spares a system call for every state request.
/// </summary>
internal sealed partial class DirectSocket
{
    private const int DontWait = 0x40;
    private const int NoSignal = 0x4000;
    private const int Interrupted = 4;
    private const int Full = 11;

    private readonly Socket _socket;

    /// <param name="portable">Use only what .NET offers on every system.</param>
    public DirectSocket(Socket socket, bool portable = false)
    {
        _socket = socket;
        (socket.Blocking, socket.NoDelay) = (OperatingSystem.IsLinux() && !portable, true);
    }

    /// <returns>0 once the stream has ended or broken.</returns>
    public int Receive(Span<byte> buffer)
    {
        while (true)
        {
            if (!_socket.Blocking)
            {
                _socket.Poll(-1, SelectMode.SelectRead);
            }

            var count = _socket.Receive(buffer, SocketFlags.None, out var error);
            if (error != SocketError.WouldBlock)
            {
                return Math.Max(count, 0);
            }
        }
    }

    /// <returns>How much the socket had room for.</returns>
    /// <exception cref="SocketException">The connection is broken.</exception>
    public int TrySend(ReadOnlySpan<byte> bytes)
    {
        if (!_socket.Blocking)
        {
            var count = _socket.Send(bytes, SocketFlags.None, out var error);
            return error is SocketError.Success or SocketError.WouldBlock ? Math.Max(count, 0) : throw new SocketException((int)error);
        }

        var sent = (int)Send(_socket.SafeHandle, bytes, bytes.Length, DontWait | NoSignal);
        return sent >= 0 ? sent : Marshal.GetLastPInvokeError() is Full or Interrupted ? 0 : throw new SocketException((int)SocketError.ConnectionReset);
    }

    public void WaitForRoom() => _socket.Poll(-1, SelectMode.SelectWrite);

    [LibraryImport("libc", EntryPoint = "send", SetLastError = true)]
    private static partial nint Send(SafeSocketHandle socket, ReadOnlySpan<byte> bytes, nint length, int flags);
}
