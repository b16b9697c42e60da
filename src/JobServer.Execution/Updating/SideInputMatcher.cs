using JobServer.Model.Plans;
using JobServer.Protocol;

namespace JobServer.Execution.Updating;

/// <summary>Matches the side inputs of a checkpoint with those of a plan. One thread uses it, once.</summary>
/// <remarks>
/// A side input is known by the DoFns that read it, so that transforms may come and go before it. One whose readers are all new is known
/// by the transform that makes it. Readers that shared a side input may come to have one each, and the other way round.
/// </remarks>
internal sealed class SideInputMatcher(StateMatch match)
{
    private readonly List<Candidate> _candidates = [];

    public void Match()
    {
        var discarded = match.Saved.Views.Where(view => IsDiscarded(view.Value)).Select(view => view.Key).ToList();
        var savedViews = match.Saved.Views.Keys.Except(discarded).Order().ToList();
        if (match.Saved.HasLineage)
        {
            PairByReaders(savedViews);
            PairByProducers(savedViews);
        }
        else
        {
            PairByKeys(savedViews);
        }

        foreach (var savedView in discarded)
        {
            match.Discard(Describe(match.Saved.Views[savedView]));
        }

        foreach (var savedView in savedViews.Except(_candidates.Select(candidate => candidate.Saved)))
        {
            match.CannotRestore($"{Describe(match.Saved.Views[savedView])} is in the checkpoint, but not in the pipeline.");
        }

        foreach (var rivals in _candidates.GroupBy(candidate => candidate.Current))
        {
            TakeOver(rivals.MaxBy(candidate => candidate.Rank)!);
        }
    }

    /// <summary>The subject of a sentence about a side input.</summary>
    public static string Describe(Identity view)
    {
        var reader = view.Lineage?.Readers.FirstOrDefault();
        return reader is null ? $"The side input '{view.Name}'" : $"The side input '{view.Name}' of '{reader.Name}'";
    }

    /// <summary>Each element is one DoFn, with the side inputs that it reads.</summary>
    private static List<List<Use>> ReadersOf(StateLayout layout, IEnumerable<int> views)
    {
        var uses = views.SelectMany(view => layout.Views[view].Lineage.Readers, (view, reader) => new Use(view, reader));
        return [.. uses.GroupBy(use => use.Reader.Name).Select(usesOfReader => usesOfReader.ToList())];
    }

    private bool IsDiscarded(Identity view)
    {
        var readers = view.Lineage?.Readers ?? [];
        var readersAreDiscarded = readers.Count > 0 && readers.All(reader => match.Names.Apply(reader.Name) is null);
        return readersAreDiscarded || match.Names.Apply(view.Name) is null;
    }

    private bool Fits(int savedView, int view) =>
        StateMatch.ChangedTraits(match.Saved.Views[savedView], match.Current.Views[view]).Count == 0;

    private void PairByReaders(List<int> savedViews)
    {
        var savedReaders = ReadersOf(match.Saved, savedViews);
        var readers = ReadersOf(match.Current, match.Current.Views.Keys.Order());
        var pairs = NamePairing.Pair(
            savedReaders.Select((uses, id) => match.Renamed(id, uses[0].Reader.Name, uses[0].Reader.Neighbours)).OfType<NamedTransform>(),
            readers.Select((uses, id) => new NamedTransform(id, uses[0].Reader.Name, uses[0].Reader.Neighbours)),
            (savedReader, reader) => savedReaders[savedReader].All(saved => readers[reader].Exists(use => Fits(saved.View, use.View))));
        foreach (var (reader, savedReader) in pairs)
        {
            PairUses(savedReaders[savedReader], readers[reader]);
        }
    }

    /// <summary>Pairs the side inputs of one DoFn. Their order comes last, since some SDKs order them by generated tags.</summary>
    private void PairUses(List<Use> savedUses, List<Use> uses)
    {
        var candidates = new List<Candidate>();
        foreach (var savedUse in savedUses)
        {
            foreach (var use in uses)
            {
                var saved = match.Saved.Views[savedUse.View];
                var now = match.Current.Views[use.View];
                var similarity = NamePairing.Similarity(saved.Lineage.Neighbours, now.Lineage.Neighbours);
                var samePosition = savedUse.Reader.Position == use.Reader.Position;

                // A lambda's name may pass to another lambda, so only a name without a generated number settles the matter.
                var sameProducer = match.Names.Apply(saved.Name) == now.Name && TransformNames.Stem(now.Name) == now.Name;
                if (sameProducer || similarity > 0 || (samePosition && savedUses.Count == uses.Count))
                {
                    var rank = (sameProducer, similarity, Fits(savedUse.View, use.View), samePosition);
                    candidates.Add(new Candidate(savedUse.View, use.View, rank));
                }
            }
        }

        while (candidates.MaxBy(candidate => candidate.Rank) is { } best)
        {
            _candidates.Add(best);
            candidates.RemoveAll(other => other.Saved == best.Saved || other.Current == best.Current);
        }
    }

    private void PairByProducers(List<int> savedViews)
    {
        var saved = savedViews
            .Except(_candidates.Select(candidate => candidate.Saved))
            .Select(view => match.Renamed(view, match.Saved.Views[view].Name, match.Saved.Views[view].Lineage.Neighbours));
        var now = match.Current.Views.Keys
            .Except(_candidates.Select(candidate => candidate.Current))
            .Order()
            .Select(view => new NamedTransform(view, match.Current.Views[view].Name, match.Current.Views[view].Lineage.Neighbours));
        foreach (var (view, savedView) in NamePairing.Pair(saved.OfType<NamedTransform>(), now, Fits))
        {
            _candidates.Add(new Candidate(savedView, view, Rank: default));
        }
    }

    /// <summary>A key holds the name of the side input's collection, which is all that an early checkpoint has.</summary>
    private void PairByKeys(List<int> savedViews)
    {
        var viewsByKey = match.Current.Views.ToDictionary(view => view.Value.Key, view => view.Key);
        foreach (var savedView in savedViews)
        {
            if (viewsByKey.TryGetValue(match.Names.Apply(match.Saved.Views[savedView].Key) ?? "", out var view))
            {
                _candidates.Add(new Candidate(savedView, view, Rank: default));
            }
        }
    }

    private void TakeOver(Candidate pair)
    {
        var saved = match.Saved.Views[pair.Saved];
        var now = match.Current.Views[pair.Current];
        if (match.HasOutlivedItsSources(saved, now, match.SavedState.Views[pair.Saved].Watermark))
        {
            match.Warnings.Add($"{Describe(now)} comes from other sources than before, so it is made afresh.");
            return;
        }

        var changed = StateMatch.ChangedTraits(saved, now);
        foreach (var trait in changed)
        {
            match.CannotRestore($"{Describe(saved)} has a different {trait}.");
        }

        if (changed.Count == 0)
        {
            match.Views[pair.Current] = pair.Saved;
        }
    }

    private sealed record Use(int View, ReadingDoFn Reader);

    private sealed record Candidate(int Saved, int Current, (bool SameProducer, double Similarity, bool Fits, bool SamePosition) Rank);
}
