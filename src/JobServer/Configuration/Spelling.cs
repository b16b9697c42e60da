namespace JobServer.Configuration;

/// <summary>Guesses what a mistyped flag, command or pipeline option was meant to be.</summary>
internal static class Spelling
{
    // A shorter text is part of too many words to point to any of them.
    private const int MinPartLength = 3;

    /// <returns>The best guess among the words, or null if none is like the typed one.</returns>
    public static string? Nearest(string typed, IEnumerable<string> words)
    {
        var candidates = words.ToList();
        if (candidates.MinBy(word => Distance(typed, word)) is not { } closest)
        {
            return null;
        }

        // 1. A typing mistake, as in job-prot.
        var distance = Distance(typed, closest);
        if (distance <= Math.Max(1, typed.Length / 4))
        {
            return closest;
        }

        // 2. Too little or too much of a word, as in master for spark-master-url.
        var overlapping = candidates.Find(word => word.Contains(typed) || typed.Contains(word));
        if (overlapping is not null && typed.Length >= MinPartLength)
        {
            return overlapping;
        }

        // 3. A word of which at least half is right.
        return distance <= typed.Length / 2 ? closest : null;
    }

    /// <summary>
    /// The fewest insertions, removals, changes and swaps of neighbours that turn one word into the other. This is the "optimal string
    /// alignment" form of the Damerau-Levenshtein distance.
    /// </summary>
    public static int Distance(string from, string to)
    {
        // cost[i, j] is the distance from the first i characters of one word to the first j of the other.
        var cost = new int[from.Length + 1, to.Length + 1];
        for (var i = 0; i <= from.Length; i++)
        {
            for (var j = 0; j <= to.Length; j++)
            {
                if (i == 0 || j == 0)
                {
                    cost[i, j] = i + j;
                    continue;
                }

                var removal = cost[i - 1, j] + 1;
                var insertion = cost[i, j - 1] + 1;
                var change = cost[i - 1, j - 1] + (from[i - 1] == to[j - 1] ? 0 : 1);
                cost[i, j] = Math.Min(Math.Min(removal, insertion), change);

                var isSwap = i > 1 && j > 1 && from[i - 1] == to[j - 2] && from[i - 2] == to[j - 1];
                if (isSwap)
                {
                    cost[i, j] = Math.Min(cost[i, j], cost[i - 2, j - 2] + 1);
                }
            }
        }

        return cost[from.Length, to.Length];
    }
}
