using JobServer.Model.Plans;

namespace JobServer.Execution.Updating;

/// <summary>A transform of a checkpoint or of a plan, as <see cref="NamePairing"/> sees it.</summary>
/// <param name="Name">For a checkpoint's transform, the name after <see cref="NameMapping"/>.</param>
/// <param name="IsRenamed">The user gave that name in the mapping, so it is to be taken literally.</param>
internal sealed record NamedTransform(int Id, string Name, IReadOnlyList<uint> Neighbours, bool IsRenamed = false);

/// <summary>Pairs the transforms of a checkpoint with those of a plan, by their names. Any thread may call it.</summary>
/// <remarks>
/// A name that the user chose is unique, and pairs only with itself. But an SDK numbers the transforms that the user did not name, so
/// after a change "Sum'1" may be what "Sum" was, and "Sum" may be new. Among the names that have one stem, these decide, in order:
/// <code>
/// 1. How many of its neighbours the saved transform would keep.
/// 2. Whether its state would fit.
/// 3. Its place in the order of the names, if there are as many as before, and otherwise its exact name.
/// </code>
/// A transform that these leave in doubt is not paired.
/// </remarks>
internal static class NamePairing
{
    /// <param name="fits">Takes the id of a saved transform and that of a current one.</param>
    /// <returns>The saved id for each current id that has one.</returns>
    public static Dictionary<int, int> Pair(
        IEnumerable<NamedTransform> saved,
        IEnumerable<NamedTransform> current,
        Func<int, int, bool> fits)
    {
        var pairs = new Dictionary<int, int>();
        var allCurrent = current.ToList();
        var currentByName = allCurrent.ToLookup(transform => transform.Name);
        var unpaired = new List<NamedTransform>();
        foreach (var transform in saved)
        {
            var namesake = currentByName[transform.Name].FirstOrDefault();
            if (!transform.IsRenamed || namesake is null || !pairs.TryAdd(namesake.Id, transform.Id))
            {
                unpaired.Add(transform);
            }
        }

        var currentByStem = allCurrent.Where(transform => !pairs.ContainsKey(transform.Id)).ToLookup(StemOf);
        foreach (var family in unpaired.GroupBy(StemOf))
        {
            PairWithinStem(InOrder(family), InOrder(currentByStem[family.Key]), fits, pairs);
        }

        return pairs;
    }

    /// <summary>The fraction of the saved neighbours that are among the current ones. Adding transforms does not lower it.</summary>
    public static double Similarity(IReadOnlyList<uint> saved, IReadOnlyList<uint> current) =>
        saved.Count == 0 ? 0 : (double)saved.Count(current.Contains) / saved.Count;

    private static string StemOf(NamedTransform transform) => TransformNames.Stem(transform.Name);

    /// <summary>The names differ only in their numbers, and a longer number is a larger one.</summary>
    private static List<NamedTransform> InOrder(IEnumerable<NamedTransform> family) =>
        [.. family.OrderBy(transform => transform.Name.Length).ThenBy(transform => transform.Name, StringComparer.Ordinal)];

    private static void PairWithinStem(
        List<NamedTransform> saved,
        List<NamedTransform> current,
        Func<int, int, bool> fits,
        Dictionary<int, int> pairs)
    {
        // Nothing outranks a transform that is as it was. Pairing those first keeps the list of candidates short.
        var expected = new Dictionary<int, NamedTransform?>();
        var changed = new List<NamedTransform>();
        foreach (var (place, before) in saved.Index())
        {
            var after = saved.Count == current.Count ? current[place] : current.Find(transform => transform.Name == before.Name);
            expected[before.Id] = after;
            var isUnchanged = after is not null && before.Neighbours.SequenceEqual(after.Neighbours) && fits(before.Id, after.Id);
            if (!isUnchanged || !pairs.TryAdd(after!.Id, before.Id))
            {
                changed.Add(before);
            }
        }

        var candidates = new List<Candidate>();
        foreach (var before in changed)
        {
            foreach (var after in current.Where(transform => !pairs.ContainsKey(transform.Id)))
            {
                var similarity = Similarity(before.Neighbours, after.Neighbours);
                if (similarity > 0 || before.Name == after.Name)
                {
                    var rank = (similarity, fits(before.Id, after.Id), ReferenceEquals(after, expected[before.Id]));
                    candidates.Add(new Candidate(before.Id, after.Id, rank));
                }
            }
        }

        PairBestFirst(candidates, pairs);
    }

    private static void PairBestFirst(List<Candidate> candidates, Dictionary<int, int> pairs)
    {
        while (candidates.MaxBy(candidate => candidate.Rank) is { } best)
        {
            var rivals = candidates.FindAll(other => other.Saved == best.Saved || other.Current == best.Current);
            if (rivals.Count(rival => rival.Rank == best.Rank) == 1)
            {
                pairs[best.Current] = best.Saved;
            }

            candidates.RemoveAll(rivals.ToHashSet().Contains);
        }
    }

    private sealed record Candidate(int Saved, int Current, (double Similarity, bool Fits, bool IsExpected) Rank);
}
