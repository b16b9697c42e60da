namespace JobServer.Platform;

/// <summary>The last lines that an SDK harness or a child process printed, for the message when it fails. Any thread may call it.</summary>
public sealed class OutputTail
{
    private const int MaxLines = 40;
    private const int MaxCharacters = 8000;

    private readonly Lock _lock = new();
    private readonly Queue<string> _lines = new();
    private int _characters;

    /// <summary>The lines that are kept, oldest first.</summary>
    public IReadOnlyList<string> Lines
    {
        get
        {
            lock (_lock)
            {
                return [.. _lines];
            }
        }
    }

    public void Add(string line)
    {
        if (line.Length > MaxCharacters)
        {
            line = line[..MaxCharacters];
        }

        lock (_lock)
        {
            _lines.Enqueue(line);
            _characters += line.Length;
            while (_lines.Count > MaxLines || _characters > MaxCharacters)
            {
                _characters -= _lines.Dequeue().Length;
            }
        }
    }

    /// <returns>Lines to end a message with, or nothing if there was no output.</returns>
    public string Quote()
    {
        var lines = Lines;
        return lines.Count == 0 ? "" : $"\nIts last output:\n  {string.Join("\n  ", lines)}";
    }
}
