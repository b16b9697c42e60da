using System.Text;

namespace JobServer.Platform;

/// <summary>Reads a process's output by lines, but cuts one that never ends.</summary>
internal sealed class LineReader(StreamReader reader, Action<string> output)
{
    private const int MaxLine = 16 << 10;

    private readonly Lock _lock = new();
    private readonly StringBuilder _line = new();

    public async Task RunAsync()
    {
        var block = new char[4096];
        try
        {
            while (await reader.ReadAsync(block) is > 0 and var count)
            {
                Take(block.AsSpan(0, count));
            }
        }
        catch (Exception e) when (e is IOException or ObjectDisposedException or OperationCanceledException)
        {
            // Closed while something that escaped still holds the pipe.
        }

        Flush();
    }

    /// <summary>Passes on a line that has no end yet.</summary>
    public void Flush() => Take("\n");

    private void Take(ReadOnlySpan<char> text)
    {
        lock (_lock)
        {
            foreach (var next in text)
            {
                if (next is '\n' or '\r' ? _line.Length > 0 : _line.Append(next).Length >= MaxLine)
                {
                    output(_line.ToString());
                    _line.Clear();
                }
            }
        }
    }
}
