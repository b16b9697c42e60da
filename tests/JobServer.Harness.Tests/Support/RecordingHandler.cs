using System.Collections.Concurrent;
using System.Text;

namespace JobServer.Harness.Tests.Support;

/// <summary>A handler that keeps what it is given, and holds one bag of state that it serves in pages.</summary>
internal sealed class RecordingHandler : IHarnessRequestHandler
{
    public MemoryStream Output { get; } = new();

    public ConcurrentQueue<string> Timers { get; } = new();

    public List<byte> State { get; } = [];

    public int PageBytes { get; init; } = 4;

    /// <summary>Runs at the start of every call.</summary>
    public Action? OnCall { get; init; }

    public string Text => Encoding.UTF8.GetString(Output.ToArray());

    public void OnElements(int sink, ReadOnlySpan<byte> elements)
    {
        OnCall?.Invoke();
        Output.Write(elements);
    }

    public void OnTimers(int family, ReadOnlySpan<byte> timers) => Timers.Enqueue($"{family}:{Encoding.UTF8.GetString(timers)}");

    public byte[]? OnStateGet(StateKey key, ReadOnlySpan<byte> continuation, ByteBuffer page)
    {
        OnCall?.Invoke();
        Assert.Equal(BagKey, key);
        var start = continuation.IsEmpty ? 0 : BitConverter.ToInt32(continuation);
        var end = Math.Min(State.Count, start + PageBytes);
        page.Write(State[start..end].ToArray());
        return end < State.Count ? BitConverter.GetBytes(end) : null;
    }

    public void OnStateAppend(StateKey key, ReadOnlySpan<byte> data) => State.AddRange(data);

    public void OnStateClear(StateKey key) => State.Clear();
}
