using System.Collections.Concurrent;
using JobServer.Model;
using JobServer.Shuffle.Grouping;
using JobServer.Worker.State;

namespace JobServer.Worker.Groups;

/// <summary>
/// Large groups that this task's own harness reads through the state API. Their values stay where they lie in the task's local
/// files. The task's thread adds them, and the Fn API's threads read them.
/// </summary>
internal sealed class PagedGroups
{
    /// <summary>A token is a <see cref="Guid"/>.</summary>
    public const int TokenBytes = 16;

    private readonly ConcurrentDictionary<Guid, List<StoredValues>> _groups = new();

    /// <returns>The token that stands for the values. SDKs cache by it, so it is never used again.</returns>
    public byte[] Add(List<StoredValues> values)
    {
        var id = Guid.NewGuid();
        _groups[id] = values;
        return id.ToByteArray();
    }

    /// <returns>The continuation token of the next page, which is the index of its first part, or null after the last.</returns>
    public byte[]? ReadPage(ReadOnlySpan<byte> token, ReadOnlySpan<byte> continuation, ByteBuffer page)
    {
        if (token.Length != TokenBytes || !_groups.TryGetValue(new Guid(token), out var parts))
        {
            throw FailureException.Fatal("The harness read a large group's values outside the bundle that it came in.");
        }

        var next = Math.Max(0, StatePage.PositionOf(continuation));
        while (next < parts.Count && !StatePage.IsFull(page))
        {
            parts[next].CopyTo(page);
            next++;
        }

        return next < parts.Count ? StatePage.TokenFor(next) : null;
    }
}
