namespace JobServer.Harness.Environments;

/// <summary>The last few thousand characters that a harness or a child process said, for the message when it fails.</summary>
public sealed class OutputTail
{
    private const int MostLines = 40;
    private const int MostCharacters = 8000;

    private readonly Lock _lock = new();
    private readonly Queue<string> _lines = new();
    private int _characters;

    public void Add(string line)
    {
        line = line.Length > MostCharacters ? line[..MostCharacters] : line;
        lock (_lock)
        {
            _lines.Enqueue(line);
            _characters += line.Length;
            while (_lines.Count > MostLines || _characters > MostCharacters)
            {
                _characters -= _lines.Dequeue().Length;
            }
        }
    }

    /// <returns>Lines to end a message with, or nothing if there was no output.</returns>
    public string Quote()
    {
        lock (_lock)
        {
            return _lines.Count == 0 ? "" : $"\nIts last output:\n  {string.Join("\n  ", _lines)}";
        }
    }
}
