using JobServer.Protocol.Monitoring;
using JobServer.Protocol.Pipelines;

namespace JobServer.Model.Metrics;

/// <summary>Merges tries of paths that keep a bounded number of leaves, by cutting the bushiest branch short.</summary>
internal static class BoundedTries
{
    /// <summary>Protobuf refuses to parse deeper ones.</summary>
    private const int MaxDepth = 45;

    /// <summary>May change both arguments.</summary>
    public static BoundedTrie Merge(BoundedTrie a, BoundedTrie b)
    {
        if (RootOf(a) is not { } root || RootOf(b) is not { } other)
        {
            return RootOf(a) is null ? b : a;
        }

        var bound = Math.Max(1, Math.Min(a.Bound, b.Bound));
        Merge(root, other);
        while (Leaves(root) > bound)
        {
            Trim(root);
        }

        return new BoundedTrie { Bound = bound, Root = root };
    }

    private static BoundedTrieNode? RootOf(BoundedTrie trie)
    {
        if (trie.Singleton.Count == 0)
        {
            return trie.Root is { Truncated: false, Children.Count: 0 } ? null : trie.Root;
        }

        var leaf = new BoundedTrieNode { Truncated = trie.Singleton.Count > MaxDepth };
        return trie.Singleton.Take(MaxDepth).Reverse().Aggregate(leaf, (child, name) => new BoundedTrieNode { Children = { [name] = child } });
    }

    private static void Merge(BoundedTrieNode into, BoundedTrieNode other)
    {
        into.Truncated |= other.Truncated;
        if (into.Truncated)
        {
            into.Children.Clear();
            return;
        }

        foreach (var (name, child) in other.Children)
        {
            if (!into.Children.TryAdd(name, child))
            {
                Merge(into.Children[name], child);
            }
        }
    }

    private static int Leaves(BoundedTrieNode node) => Math.Max(1, node.Children.Values.Sum(Leaves));

    private static void Trim(BoundedTrieNode node)
    {
        while (node.Children.Values.MaxBy(Leaves) is { } largest && Leaves(largest) > 1)
        {
            node = largest;
        }

        node.Truncated = true;
        node.Children.Clear();
    }
}
