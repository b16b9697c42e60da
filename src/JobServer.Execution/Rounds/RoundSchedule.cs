using Google.Protobuf;
using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Protocol;
using Kind = JobServer.Protocol.Stage.Types.Kind;

namespace JobServer.Execution.Rounds;

/// <summary>Says when the next round is due, and what its sources and clocks give it. A TestStream event is a round.</summary>
internal sealed class RoundSchedule(RoundContext job)
{
    private static readonly ByteString Impulse = EncodeImpulse();

    private readonly long _opened = job.Now;

    public static RoundState Initial(PlanGraph graph, int keyGroups) => new()
    {
        KeyGroupCount = keyGroups,
        Stages = { graph.Plan.Stages.Select(_ => new StageState { InputWatermark = EventTime.Min, OutputWatermark = EventTime.Min }) },
        Views = { graph.Views.ToDictionary(channel => channel.Id, channel => new View { Channel = channel.Id, Watermark = EventTime.Min, CacheToken = ByteString.CopyFromUtf8($"empty-{Guid.NewGuid():N}") }) },
        TestStreamPositions = { graph.Plan.TestStreams.Select(_ => 0) },
    };

    public static bool IsFinished(RoundState state) => state.Stages.All(stage => stage.OutputWatermark >= EventTime.Max);

    /// <summary>The real time at which a round will next have something to do, or <see cref="EventTime.Never"/>.</summary>
    public long NextDue(RoundState state)
    {
        var sourceHasMore = job.Plan.Stages.Any(stage => stage.InputChannel < 0 && state.Stages[stage.Id].InputWatermark < EventTime.Max);
        if (sourceHasMore || !ScriptsEnded(state) || state.HasInputToMakeStable())
        {
            return EventTime.Min;
        }

        var timers = state.Stages.SelectMany(stage => stage.KeyGroups).Select(group => group.NextProcessingTimer).Where(time => time != EventTime.Never);
        return state.Stages.SelectMany(stage => stage.Residuals).Select(residual => residual.ResumeAt)
            .Concat(timers.Select(time => time - state.TestStreamMillis))
            .DefaultIfEmpty(EventTime.Never)
            .Min();
    }

    public RoundStart Begin(RoundState before, bool draining)
    {
        var state = new RoundState
        {
            KeyGroupCount = before.KeyGroupCount,
            Stages = { before.Stages },
            Views = { before.Views },
            TestStreamPositions = { before.TestStreamPositions },
            TestStreamMillis = before.TestStreamMillis,
            Draining = before.Draining || draining,
        };
        var sources = job.Plan.Stages.Where(stage => stage.InputChannel < 0).ToDictionary(stage => stage.Id, stage =>
        {
            var watermark = state.Stages[stage.Id].InputWatermark;
            return stage.Kind == Kind.Impulse ? new SourceInput(watermark < EventTime.Max ? Impulse : ByteString.Empty, EventTime.Max) : new SourceInput(ByteString.Empty, watermark);
        });
        foreach (var (index, script) in job.Plan.TestStreams.Index())
        {
            Play(script, index, state, sources);
        }

        // A TestStream's clock stands still between its events, so that triggers are repeatable. Timers cannot use that clock,
        // since the SDK sets them by the real one.
        var (now, scripted, ended) = (job.Now, job.Plan.TestStreams.Count > 0, ScriptsEnded(state));
        var clocks = new Clocks
        {
            TimerTime = now + state.TestStreamMillis,
            TimerOffset = state.TestStreamMillis,
            TriggerTime = (ended ? now : _opened) + state.TestStreamMillis,
            FastForward = state.Draining || (scripted ? ended : !job.Plan.Unbounded && !job.Settings.RealTime),
        };
        if (!ended)
        {
            clocks.TestStreamTime = state.TestStreamMillis;
        }

        return new RoundStart(state, now, clocks, sources);
    }

    private static void Play(TestStreamEvents script, int index, RoundState state, Dictionary<int, SourceInput> sources)
    {
        var position = state.Draining ? script.Events.Count : state.TestStreamPositions[index];
        state.TestStreamPositions[index] = position + 1;
        switch (position < script.Events.Count ? script.Events[position] : null)
        {
            case null:
                state.TestStreamPositions[index] = script.Events.Count + 1;
                foreach (var stage in script.Stages)
                {
                    sources[stage] = new SourceInput(ByteString.Empty, EventTime.Max);
                }

                break;
            case { Elements: { } elements }:
                sources[elements.Stage] = sources[elements.Stage] with { Elements = elements.Encoded };
                break;
            case { Watermark: { } watermark }:
                sources[watermark.Stage] = sources[watermark.Stage] with { Watermark = EventTime.Clamp(watermark.Millis) };
                break;
            case var advance:
                state.TestStreamMillis = EventTime.Clamp(state.TestStreamMillis + Math.Clamp(advance.AdvanceProcessingMillis, 0, EventTime.Max));
                break;
        }
    }

    private static ByteString EncodeImpulse()
    {
        using var element = new ByteBuffer();
        ElementCoder.WriteHeader(element, EventTime.Min, [], Pane.NoFiring);
        element.WriteLengthPrefixed([]);
        return ByteString.CopyFrom(element.Span);
    }

    /// <summary>A script ends in the round after its last event.</summary>
    private bool ScriptsEnded(RoundState state) => job.Plan.TestStreams.Zip(state.TestStreamPositions).All(pair => pair.Second > pair.First.Events.Count);
}
