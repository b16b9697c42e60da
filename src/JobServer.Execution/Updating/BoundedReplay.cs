using JobServer.Execution.Rounds;
using JobServer.Model;
using JobServer.Model.Plans;
using JobServer.Protocol;
using Kind = JobServer.Protocol.Stage.Types.Kind;

namespace JobServer.Execution.Updating;

/// <summary>
/// Has finished bounded stages run again for the new parts of a changed pipeline, and tells the user what those parts get.
/// One thread uses it, once.
/// </summary>
/// <remarks>
/// A Create that ran months ago has left no elements behind. So if a new side input, source or stateful transform reads it, it must run
/// again. The readers that have had its output must not get that twice, so their edges are muted:
/// <code>
/// Impulse → Create ─┬─ muted ─→ side input from the checkpoint
///                   └─────────→ new side input
/// </code>
/// Nothing runs again for a new stateless transform alone, or for a new stateful one whose output would reach saved state.
/// </remarks>
/// <param name="state">The restored state, which this changes.</param>
internal sealed class BoundedReplay(PlanGraph graph, StateMatch match, RoundState state)
{
    /// <summary>The stages whose output reaches saved state, without passing through a new source.</summary>
    private readonly HashSet<int> _feedSavedState = [];

    /// <summary>The stages that will give no more output unless they run again.</summary>
    private readonly HashSet<int> _finished = [];

    /// <summary>The finished stages that only bounded sources feed.</summary>
    private readonly HashSet<int> _repeatable = [];
    private readonly HashSet<int> _replayed = [];

    /// <summary>The channels that get the output of the replayed stages.</summary>
    private readonly HashSet<int> _fedChannels = [];

    /// <returns>The edges whose output is to be ignored.</returns>
    public List<Edge> Arrange()
    {
        FindStagesThatFeedSavedState();
        FindFinishedStages();
        foreach (var stage in graph.Plan.Stages.Where(stage => !IsRestored(stage) && stage.Kind != Kind.Elements))
        {
            StartStage(stage);
        }

        foreach (var view in graph.Views.Where(view => !match.Views.ContainsKey(view.Id)))
        {
            Feed(view.Id, SideInputMatcher.Describe(match.Current.Views[view.Id]), warnsOfPartialInput: true);
        }

        WarnOfNewTransformsWithoutInput();
        var muted = new List<Edge>();
        foreach (var stage in _replayed.Order())
        {
            state.Stages[stage] = RoundSchedule.InitialStageState();
            muted.AddRange(graph.Outputs[stage].Except(_fedChannels).Select(channel => new Edge { Stage = stage, Channel = channel }));
        }

        return muted;
    }

    private bool IsRestored(Stage stage) => match.Stages.ContainsKey(stage.Id);

    private bool HasWaitingInput(Stage stage) => state.Stages[stage.Id] is { PushedBack.Count: > 0 } or { Residuals.Count: > 0 };

    private void FindStagesThatFeedSavedState()
    {
        foreach (var stage in graph.Plan.Stages.Reverse())
        {
            if (graph.Outputs[stage.Id].Any(LeadsToSavedState))
            {
                _feedSavedState.Add(stage.Id);
            }
        }
    }

    private bool LeadsToSavedState(int channel)
    {
        if (graph.Plan.Channels[channel].Kind == Channel.Types.Kind.View)
        {
            return match.Views.ContainsKey(channel);
        }

        return graph.Readers[channel].Any(
            reader => IsRestored(reader) || (reader.Kind != Kind.Splittable && _feedSavedState.Contains(reader.Id)));
    }

    private void FindFinishedStages()
    {
        foreach (var stage in graph.Plan.Stages.Where(IsFinished))
        {
            _finished.Add(stage.Id);
            var isBounded = stage.Kind != Kind.TestStream && stage.Splittable is not { Unbounded: true };
            if (isBounded && graph.Writers[stage.InputChannel].All(writer => _repeatable.Contains(writer.Id)))
            {
                _repeatable.Add(stage.Id);
            }
        }
    }

    private bool IsFinished(Stage stage)
    {
        if (IsRestored(stage))
        {
            return state.Stages[stage.Id].OutputWatermark >= EventTime.Max;
        }

        if (PlanGraph.IsRoot(stage) || WantsEarlierInput(stage) || HasWaitingInput(stage))
        {
            return false;
        }

        return graph.Writers[stage.InputChannel].All(writer => _finished.Contains(writer.Id));
    }

    /// <summary>Whether a stage that has no saved state should get what finished stages gave.</summary>
    private bool WantsEarlierInput(Stage stage) =>
        stage.Kind == Kind.Splittable || (stage.Kind is Kind.Groups or Kind.Stateful && !_feedSavedState.Contains(stage.Id));

    private void StartStage(Stage stage)
    {
        var subject = $"The transform '{match.Current.Stages[stage.Id].Name}'";
        if (stage.Kind is not (Kind.Groups or Kind.Stateful) && _feedSavedState.Contains(stage.Id))
        {
            match.Warnings.Add(
                $"{subject} starts from the beginning, and its output goes to transforms that keep their state. " +
                "They count it in addition to what they have, and take what is behind their watermarks for late data.");
        }

        if (WantsEarlierInput(stage))
        {
            Feed(stage.InputChannel, subject, warnsOfPartialInput: false);
        }
        else if (_finished.Contains(stage.Id))
        {
            match.Warnings.Add($"{subject} has no saved state, and gets no elements, because its input had ended.");
        }
        else if (!PlanGraph.IsRoot(stage))
        {
            match.Notes.Add($"{subject} has no saved state, and starts empty.");
        }
    }

    /// <summary>Replays what it can of a new reader's input, and says how much the reader gets.</summary>
    private void Feed(int channel, string subject, bool warnsOfPartialInput)
    {
        var reader = new Identity { Writers = { graph.Writers[channel].Select(writer => writer.Id) } };
        var upstream = match.Current.Upstream(reader, IsOpenToReplay);
        _fedChannels.Add(channel);
        _fedChannels.UnionWith(upstream.Where(IsOpenToReplay).Select(stage => graph.Plan.Stages[stage].InputChannel));
        _replayed.UnionWith(upstream.Where(_repeatable.Contains));

        var repeated = upstream.Where(_repeatable.Contains).Select(stage => $"'{graph.Plan.Stages[stage].Name}'").Distinct().ToList();
        var ended = upstream.Where(stage => _finished.Contains(stage) && !_repeatable.Contains(stage)).ToList();
        var allUpstream = match.Current.Upstream(reader, _ => true);
        var hasMissedInput = allUpstream.Any(stage => match.Stages.ContainsKey(stage) && !_repeatable.Contains(stage));
        if (repeated.Count > 0)
        {
            match.Warnings.Add(
                $"{subject} has no saved state, and its input had ended. To fill it, these run again, with any side effects that they " +
                $"have: {string.Join(", ", repeated)}. Transforms that keep their state do not get that output twice.");
        }

        if (ended.Count > 0)
        {
            var name = graph.Plan.Stages[ended[0]].Name;
            match.Warnings.Add($"{subject} has no saved state, and gets nothing from '{name}', which is a stream that had ended.");
        }
        else if (hasMissedInput && warnsOfPartialInput)
        {
            match.Warnings.Add(
                $"{subject} has no saved state, so it holds only the elements that come from here on. Earlier windows are empty or " +
                "incomplete, and its readers wait for its next pane or for its watermark.");
        }
        else if (repeated.Count == 0)
        {
            match.Notes.Add($"{subject} has no saved state, and starts empty.");
        }
    }

    /// <summary>Whether a stage may be given its earlier input again, because none of what it then emits reaches saved state.</summary>
    private bool IsOpenToReplay(int id)
    {
        var stage = graph.Plan.Stages[id];
        var isNewAndStateless = stage.Kind == Kind.Elements && !IsRestored(stage) && !_finished.Contains(id);
        return _repeatable.Contains(id) || (isNewAndStateless && !_feedSavedState.Contains(id));
    }

    private void WarnOfNewTransformsWithoutInput()
    {
        if (!match.Saved.HasLineage || graph.Plan.Lineage is null || state.Draining)
        {
            return;
        }

        var finishedBefore = match.Saved.Stages
            .Where((_, savedStage) => match.SavedState.Stages[savedStage].OutputWatermark >= EventTime.Max)
            .SelectMany(saved => saved.Transforms)
            .ToList();
        var added = new List<string>();
        var idleStages = _finished.Except(_replayed).Order();
        foreach (var name in idleStages.SelectMany(stage => graph.Plan.Lineage.Stages[stage].Transforms).Distinct())
        {
            if (!match.Names.OldNamesOf(name).Any(oldName => finishedBefore.Remove(TransformNames.Hash(oldName))))
            {
                added.Add($"'{name}'");
            }
        }

        if (added.Count > 0)
        {
            match.Warnings.Add(
                $"These transforms are new, and get no elements, because their input had ended: {string.Join(", ", added)}. " +
                "To read that input again, map its source to an empty name in transform_name_mapping.");
        }
    }
}
