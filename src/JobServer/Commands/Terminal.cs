using System.Text;
using System.Text.Json;
using System.Text.Json.Serialization.Metadata;

namespace JobServer.Commands;

/// <summary>
/// Where a command prints. A job's author chooses much of the text, such as names and log lines, so all such text goes through
/// <see cref="OneLine"/> or <see cref="Indented"/>, which remove what a terminal would act on.
/// </summary>
/// <param name="Size">Null unless the output is a terminal that can be redrawn.</param>
internal sealed record Terminal(TextWriter Out, TextWriter Error, Func<(int Columns, int Rows)>? Size = null)
{
    private const string Indent = "    ";
    private const int DefaultColumns = 80;
    private const int DefaultRows = 24;

    // ANSI escape sequences.
    private const string EraseRestOfLine = "\e[K";
    private const string EraseRestOfScreen = "\e[J";

    public static Terminal OfProcess()
    {
        var isPlain = Console.IsOutputRedirected || Environment.GetEnvironmentVariable("TERM") is null or "" or "dumb";
        return new Terminal(Console.Out, Console.Error, isPlain ? null : ConsoleSize);
    }

    /// <summary>Drops control characters, and those that reorder text. Line breaks and tabs become spaces.</summary>
    public static string OneLine(string text)
    {
        var line = new StringBuilder(text.Length);
        foreach (var character in text)
        {
            if (character is '\n' or '\t' or '\u2028' or '\u2029')
            {
                line.Append(' ');
            }
            else if (!char.IsControl(character) && !IsBidirectionalControl(character))
            {
                line.Append(character);
            }
        }

        return line.ToString();
    }

    /// <summary>Indents every line but the first, so that a job's text cannot pass for a line of the command's own.</summary>
    public static string Indented(string text)
    {
        var lines = text.TrimEnd().Replace("\t", Indent).Split('\n');
        return string.Join("\n" + Indent, lines.Select(OneLine));
    }

    public void Print(params IEnumerable<string> lines) => Out.Write(string.Concat(lines.Select(line => line + "\n")));

    /// <summary>Prints on one line, and in ASCII, so that the JSON is as safe on a terminal as in a pipe.</summary>
    public void PrintJson<T>(T value, JsonTypeInfo<T> type) => Print(JsonSerializer.Serialize(value, type));

    /// <summary>Prints lines over the last ones printed. It erases as it goes, in one write, so the screen does not flicker.</summary>
    public void Redraw(int previousLineCount, IEnumerable<string> lines)
    {
        var frame = new StringBuilder();
        if (previousLineCount > 0)
        {
            frame.Append(MoveUp(previousLineCount));
        }

        foreach (var line in lines)
        {
            frame.Append(line).Append(EraseRestOfLine).Append('\n');
        }

        frame.Append(EraseRestOfScreen);
        Out.Write(frame.ToString());
    }

    private static string MoveUp(int lineCount) => $"\e[{lineCount}F";

    private static (int Columns, int Rows) ConsoleSize() =>
        Console.WindowWidth > 0 ? (Console.WindowWidth, Console.WindowHeight) : (DefaultColumns, DefaultRows);

    private static bool IsBidirectionalControl(char character) =>
        character is (>= '\u202a' and <= '\u202e') or (>= '\u2066' and <= '\u2069');
}
