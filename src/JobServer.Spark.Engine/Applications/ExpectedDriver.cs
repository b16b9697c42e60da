using JobServer.Spark.Bridge.Connections;

namespace JobServer.Spark.Engine.Applications;

/// <summary>
/// Admits the one driver that a <see cref="DriverLauncher"/> is waiting for. Disposing of it revokes the secret, and closes the
/// connection unless that was taken.
/// </summary>
internal sealed class ExpectedDriver : IDisposable
{
    private readonly BridgeListener _listener;
    private readonly TaskCompletionSource<(FrameConnection Stream, int ProtocolVersion)> _connected =
        new(TaskCreationOptions.RunContinuationsAsynchronously);

    private bool _taken;

    public ExpectedDriver(BridgeListener listener)
    {
        _listener = listener;
        listener.Expect(Secret, OnConnected);
    }

    public string Secret { get; } = BridgeListener.NewSecret();

    public Task Connected => _connected.Task;

    /// <summary>May be read only once the driver has connected.</summary>
    public int ProtocolVersion => _connected.Task.Result.ProtocolVersion;

    /// <summary>May be called only once the driver has connected. The caller then owns the stream.</summary>
    public FrameConnection TakeStream()
    {
        _taken = true;
        return _connected.Task.Result.Stream;
    }

    public void Dispose()
    {
        _listener.Revoke(Secret);

        // Cancelling makes OnConnected refuse a driver that is in the middle of its handshake.
        _connected.TrySetCanceled();
        if (Connected.IsCompletedSuccessfully && !_taken)
        {
            _connected.Task.Result.Stream.Dispose();
        }
    }

    private void OnConnected(FrameConnection stream, int protocolVersion)
    {
        if (!_connected.TrySetResult((stream, protocolVersion)))
        {
            stream.Dispose();
        }
    }
}
