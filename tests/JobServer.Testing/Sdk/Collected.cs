using System.Collections.Concurrent;
using System.Text.Json;

namespace JobServer.Testing.Sdk;

/// <summary>
/// The elements that have reached a <see cref="PCollection{T}.Collect"/> so far. A harness in this process adds them to a queue, and
/// one in another process appends them to files. Turn a group's values into an array or a string before collecting them: they may be
/// fetched lazily, which works only while their bundle runs.
/// </summary>
public sealed class Collected<T>
{
    private readonly ConcurrentQueue<Windowed<T>> _elements = new();
    private readonly string? _folder;

    internal Collected(bool inFiles)
    {
        if (inFiles)
        {
            _folder = Directory.CreateTempSubdirectory("bjs-collected-").FullName;
            AppDomain.CurrentDomain.ProcessExit += (_, _) => Directory.Delete(_folder, recursive: true);
        }
    }

    /// <summary>The elements, in the order in which each process collected them.</summary>
    public IReadOnlyList<Windowed<T>> Elements => _folder is null ? [.. _elements] : ReadFiles(_folder);

    public IReadOnlyList<T> Values => [.. Elements.Select(element => element.Value)];

    public IReadOnlyList<T> Sorted => [.. Values.Order()];

    /// <summary>The DoFn that collects.</summary>
    internal DoFn<T, bool> Sink(bool onCommit)
    {
        if (_folder is not null)
        {
            return Library.Record<T>(_folder, onCommit);
        }

        return new DoFn<T, bool>(Enqueue) { Finalizes = onCommit };

        void Enqueue(T value, Context<bool> context)
        {
            var element = new Windowed<T>(value, context.Timestamp, context.Window, context.Pane);
            context.RunNowOrOnCommit(onCommit, () => _elements.Enqueue(element));
        }
    }

    private static List<Windowed<T>> ReadFiles(string folder)
    {
        var elements = new List<Windowed<T>>();
        foreach (var file in Directory.GetFiles(folder))
        {
            // What follows the last line break is empty, or is a line that is still being written.
            var wholeLines = File.ReadAllText(file).Split('\n')[..^1];
            elements.AddRange(wholeLines.Select(line => JsonSerializer.Deserialize<Windowed<T>>(line, Codecs.Json)!));
        }

        return elements;
    }
}
