using Google.Protobuf;
using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Protocol;

namespace JobServer.Execution.Rounds;

/// <summary>
/// Decides for the <see cref="Coordinator"/> when the next round is due, and what that round starts with: its clocks,
/// and the input of its Impulses and TestStreams.
/// </summary>
internal sealed class RoundSchedule(RoundContext context)
{
    private static readonly ByteString ImpulseElement = EncodeImpulse();

    private readonly long _jobStartedAt = context.Now;

    /// <summary>The state of a job that has not run a round.</summary>
    public static RoundState InitialState(PlanGraph graph, int keyGroups)
    {
        var state = new RoundState
        {
            KeyGroupCount = keyGroups,
            Stages = { graph.Plan.Stages.Select(_ => InitialStageState()) },
            TestStreamPositions = { graph.Plan.TestStreams.Select(_ => 0) },
        };
        foreach (var channel in graph.Views)
        {
            var cacheToken = ByteString.CopyFromUtf8($"empty-{Guid.NewGuid():N}");
            state.Views[channel.Id] = new View { Channel = channel.Id, Watermark = EventTime.Min, CacheToken = cacheToken };
        }

        return state;
    }

    public static StageState InitialStageState() => new() { InputWatermark = EventTime.Min, OutputWatermark = EventTime.Min };

    public static bool IsFinished(RoundState state) => state.Stages.All(stage => stage.OutputWatermark >= EventTime.Max);

    /// <returns>
    /// The real time at which a round will next have something to do. <see cref="EventTime.Min"/> means at once, and
    /// <see cref="EventTime.Never"/> that nothing is pending.
    /// </returns>
    public long NextDue(RoundState state)
    {
        var rootHasMore = Roots().Any(stage => state.Stages[stage.Id].InputWatermark < EventTime.Max);
        if (rootHasMore || !TestStreamPlayer.AllEnded(context.Plan, state) || state.HasInputToMakeStable())
        {
            return EventTime.Min;
        }

        // Event-time timers need no entry here. They become due only in a round, when the watermark moves or
        // pushed-back elements are released, and they fire in that same round.
        var due = EventTime.Never;
        foreach (var stage in state.Stages)
        {
            foreach (var residual in stage.Residuals)
            {
                due = Math.Min(due, residual.ResumeAt);
            }

            foreach (var group in stage.KeyGroups.Where(group => group.NextProcessingTimer != EventTime.Never))
            {
                // Timers go by a clock that a TestStream may have moved ahead of the real one.
                due = Math.Min(due, group.NextProcessingTimer - state.TestStreamMillis);
            }
        }

        return due;
    }

    /// <param name="before">The state that the last round left. It is not changed.</param>
    public RoundStart Begin(RoundState before, bool drainRequested)
    {
        var state = new RoundState
        {
            KeyGroupCount = before.KeyGroupCount,
            Stages = { before.Stages },
            Views = { before.Views },
            TestStreamPositions = { before.TestStreamPositions },
            TestStreamMillis = before.TestStreamMillis,
            Draining = before.Draining || drainRequested,
        };
        var rootInputs = Roots().ToDictionary(stage => stage.Id, stage => DefaultInput(stage, state.Stages[stage.Id]));

        // All the effects of an event are complete before the next, and stable input takes further rounds.
        if (state.Draining || !before.HasInputToMakeStable())
        {
            TestStreamPlayer.PlayNextEvents(context.Plan, state, rootInputs);
        }

        var now = context.Now;
        return new RoundStart(state, now, ClocksAt(now, state), rootInputs);
    }

    /// <summary>An Impulse gives its one element in the first round. A TestStream's output stays as it is until an event.</summary>
    private static RootInput DefaultInput(Stage root, StageState state)
    {
        if (root.Kind != Stage.Types.Kind.Impulse)
        {
            return new RootInput(ByteString.Empty, state.InputWatermark);
        }

        var hasFired = state.InputWatermark >= EventTime.Max;
        return new RootInput(hasFired ? ByteString.Empty : ImpulseElement, EventTime.Max);
    }

    /// <summary>An empty byte array in the global window, at the minimum timestamp.</summary>
    private static ByteString EncodeImpulse()
    {
        using var element = new ByteBuffer();
        ElementCoder.WriteHeader(element, EventTime.Min, [], Pane.NoFiring);
        element.WriteLengthPrefixed([]);
        return ByteString.CopyFrom(element.Span);
    }

    private IEnumerable<Stage> Roots() => context.Plan.Stages.Where(PlanGraph.IsRoot);

    private Clocks ClocksAt(long now, RoundState state)
    {
        var testStreamIsPlaying = !TestStreamPlayer.AllEnded(context.Plan, state);
        var clocks = new Clocks
        {
            TimerTime = now + state.TestStreamMillis,
            TimerOffset = state.TestStreamMillis,
            TriggerTime = now + state.TestStreamMillis,
            FastForward = ShouldFastForward(state, testStreamIsPlaying),
        };
        if (testStreamIsPlaying)
        {
            // Only the TestStream's events move the triggers' clock, so that a test gives the same panes every time.
            // Timers cannot use that clock, because the SDK sets them by the real one.
            clocks.TriggerTime = _jobStartedAt + state.TestStreamMillis;
            clocks.TestStreamTime = state.TestStreamMillis;
        }

        return clocks;
    }

    /// <summary>Whether processing-time timers fire without waiting, once their stage has had all its input.</summary>
    private bool ShouldFastForward(RoundState state, bool testStreamIsPlaying)
    {
        if (state.Draining)
        {
            return true;
        }

        if (context.Plan.TestStreams.Count > 0)
        {
            return !testStreamIsPlaying;
        }

        return !context.Plan.Unbounded && !context.Settings.RealTime;
    }
}
