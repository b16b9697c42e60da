using System.Collections.Concurrent;
using JobServer.Model;
using JobServer.Shuffle.Grouping;
using JobServer.Worker.Bundles;
using JobServer.Worker.State;

namespace JobServer.Worker.Groups;

/// <summary>Groups too large for one message, which the harness reads from disk through the state API.</summary>
internal sealed class PagedGroups
{
    public const int TokenBytes = 16;

    private readonly ConcurrentDictionary<Guid, List<StoredValues>> _groups = new();

    /// <returns>The token that stands for them. SDKs cache by it, so it is never used again.</returns>
    public byte[] Add(List<StoredValues> values)
    {
        var id = Guid.NewGuid();
        _groups[id] = values;
        return id.ToByteArray();
    }

    public byte[]? Read(ReadOnlySpan<byte> token, ReadOnlySpan<byte> continuation, ByteBuffer page)
    {
        if (token.Length != TokenBytes || !_groups.TryGetValue(new Guid(token), out var values))
        {
            throw FailureException.Fatal("The harness read a large group's values outside the bundle that it came in.");
        }

        var next = continuation.IsEmpty ? 0 : Math.Max(0, new ByteReader(continuation).ReadInt32());
        for (; next < values.Count && page.Length < BundleHandler.PageBytes; next++)
        {
            values[next].CopyTo(page);
        }

        return next < values.Count ? BagPages.Token(next) : null;
    }
}
