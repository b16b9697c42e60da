using System.Collections.Concurrent;
using System.Text.Json;

namespace JobServer.Testing.Sdk;

/// <summary>The elements that have reached a <see cref="PCollection{T}.Collect"/> so far. Collect a group's values as an array or a string, not lazily.</summary>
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

    /// <summary>In the order of arrival.</summary>
    public IReadOnlyList<Windowed<T>> Elements => _folder is null
        ? [.. _elements]
        : [.. Directory.GetFiles(_folder).SelectMany(file => File.ReadAllText(file).Split('\n')[..^1]).Select(line => JsonSerializer.Deserialize<Windowed<T>>(line, Codecs.Json)!)];

    public IReadOnlyList<T> Values => [.. Elements.Select(element => element.Value)];

    public IReadOnlyList<T> Sorted => [.. Values.Order()];

    internal DoFn<T, bool> Sink(bool onCommit) => _folder is not null
        ? Library.Record<T>(_folder, onCommit)
        : new((value, c) => c.Now(onCommit, () => _elements.Enqueue(new(value, c.Timestamp, c.Window, c.Pane)))) { Finalizes = onCommit };
}
