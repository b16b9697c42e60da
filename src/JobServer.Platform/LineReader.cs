using System.Text;

namespace JobServer.Platform;

/// <summary>
/// Passes a child process's output on line by line, leaving out empty lines. Unlike <see cref="StreamReader.ReadLineAsync()"/>, it
/// cuts a very long line into pieces, so a child that never ends its line cannot use up the memory.
/// </summary>
internal sealed class LineReader(StreamReader reader, Action<string> output)
{
    private const int MaxLineLength = 16 << 10;
    private const int ReadLength = 4096;

    /// <summary><see cref="Flush"/> may be called while <see cref="RunAsync"/> is still reading.</summary>
    private readonly Lock _lock = new();
    private readonly StringBuilder _line = new();

    /// <summary>Reads until the stream ends or is closed.</summary>
    public async Task RunAsync()
    {
        var buffer = new char[ReadLength];
        try
        {
            while (true)
            {
                var count = await reader.ReadAsync(buffer);
                if (count == 0)
                {
                    break;
                }

                Append(buffer.AsSpan(0, count));
            }
        }
        catch (Exception e) when (e is IOException or ObjectDisposedException or OperationCanceledException)
        {
            // The child was stopped and the stream closed, while a descendant that escaped the kill still held the pipe open.
        }

        Flush();
    }

    /// <summary>Passes on a line that has no end yet.</summary>
    public void Flush()
    {
        lock (_lock)
        {
            EndLine();
        }
    }

    private void Append(ReadOnlySpan<char> text)
    {
        lock (_lock)
        {
            foreach (var character in text)
            {
                if (character is '\n' or '\r')
                {
                    EndLine();
                    continue;
                }

                _line.Append(character);
                if (_line.Length >= MaxLineLength)
                {
                    EndLine();
                }
            }
        }
    }

    private void EndLine()
    {
        if (_line.Length > 0)
        {
            output(_line.ToString());
            _line.Clear();
        }
    }
}
