using JobServer.Protocol.Monitoring;

namespace JobServer.Model.Metrics;

/// <summary>
/// Merges the values of a bounded trie metric, which Beam uses for lineage. A trie holds paths, and has a bound on its number of leaves.
/// When it has too many, the branch with the most leaves is cut short and marked as truncated. For example, a/1, a/2 and b/1 under a
/// bound of two become a (truncated) and b/1. The SDKs do likewise:
/// https://github.com/apache/beam/blob/master/runners/core-java/src/main/java/org/apache/beam/runners/core/metrics/BoundedTrieData.java
/// </summary>
internal static class BoundedTries
{
    /// <summary>Protobuf parses messages nested at most 100 deep, and each level of a trie takes two: a map entry and a node.</summary>
    private const int MaxDepth = 45;

    /// <summary>Returns the union of two tries. It may change both arguments, and share nodes with them.</summary>
    public static BoundedTrie Merge(BoundedTrie older, BoundedTrie newer)
    {
        var root = RootOf(older);
        if (root is null)
        {
            return newer;
        }

        var newerRoot = RootOf(newer);
        if (newerRoot is null)
        {
            return older;
        }

        var bound = Math.Max(1, Math.Min(older.Bound, newer.Bound));
        MergeInto(root, newerRoot);
        while (CountLeaves(root) > bound)
        {
            TruncateLargestBranch(root);
        }

        return new BoundedTrie { Bound = bound, Root = root };
    }

    /// <summary>A trie of one path may be sent as a list of segments, in place of nodes.</summary>
    /// <returns>Null if the trie is empty.</returns>
    private static BoundedTrieNode? RootOf(BoundedTrie trie)
    {
        var path = trie.Singleton;
        if (path.Count == 0)
        {
            return trie.Root is { Truncated: false, Children.Count: 0 } ? null : trie.Root;
        }

        var node = new BoundedTrieNode { Truncated = path.Count > MaxDepth };
        foreach (var segment in path.Take(MaxDepth).Reverse())
        {
            node = new BoundedTrieNode { Children = { [segment] = node } };
        }

        return node;
    }

    private static void MergeInto(BoundedTrieNode target, BoundedTrieNode other)
    {
        if (target.Truncated || other.Truncated)
        {
            Truncate(target);
            return;
        }

        foreach (var (segment, child) in other.Children)
        {
            if (target.Children.TryGetValue(segment, out var existing))
            {
                MergeInto(existing, child);
            }
            else
            {
                target.Children.Add(segment, child);
            }
        }
    }

    private static int CountLeaves(BoundedTrieNode node) => Math.Max(1, node.Children.Values.Sum(CountLeaves));

    /// <summary>Follows the children with the most leaves down to the last node that branches, and truncates that.</summary>
    private static void TruncateLargestBranch(BoundedTrieNode node)
    {
        var largest = node.Children.Values.MaxBy(CountLeaves);
        if (largest is not null && CountLeaves(largest) > 1)
        {
            TruncateLargestBranch(largest);
        }
        else
        {
            Truncate(node);
        }
    }

    private static void Truncate(BoundedTrieNode node)
    {
        node.Truncated = true;
        node.Children.Clear();
    }
}
