namespace JobServer.Configuration;

/// <summary>Guesses what a mistyped word was meant to be.</summary>
internal static class Spelling
{
    /// <returns>The word that is a few slips away, else the first that holds the typed one; or null.</returns>
    public static string? Nearest(string typed, IEnumerable<string> words)
    {
        var guesses = words.Select(word => (Word: word, Distance: Distance(typed, word))).ToList();
        var ranked = guesses.OrderBy(guess => guess.Distance).ToList();
        return ranked.Where(guess => guess.Distance <= Math.Max(1, typed.Length / 4))
            .Concat(guesses.Where(guess => typed.Length >= 3 && (guess.Word.Contains(typed) || typed.Contains(guess.Word))))
            .Concat(ranked.Where(guess => guess.Distance <= typed.Length / 2))
            .Select(guess => guess.Word)
            .FirstOrDefault();
    }

    /// <summary>The fewest insertions, removals, changes and swaps of neighbours that turn one word into the other.</summary>
    public static int Distance(string from, string to)
    {
        var cost = new int[from.Length + 1, to.Length + 1];
        for (var i = 0; i <= from.Length; i++)
        {
            for (var j = 0; j <= to.Length; j++)
            {
                cost[i, j] = i == 0 || j == 0
                    ? i + j
                    : Math.Min(Math.Min(cost[i - 1, j], cost[i, j - 1]) + 1, cost[i - 1, j - 1] + (from[i - 1] == to[j - 1] ? 0 : 1));
                if (i > 1 && j > 1 && from[i - 1] == to[j - 2] && from[i - 2] == to[j - 1])
                {
                    cost[i, j] = Math.Min(cost[i, j], cost[i - 2, j - 2] + 1);
                }
            }
        }

        return cost[from.Length, to.Length];
    }
}
