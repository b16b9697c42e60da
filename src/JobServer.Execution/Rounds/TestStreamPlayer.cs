using Google.Protobuf;
using JobServer.Model;
using JobServer.Protocol;
using EventKind = JobServer.Protocol.TestStreamEvents.Types.Event.EventOneofCase;

namespace JobServer.Execution.Rounds;

/// <summary>
/// Plays a plan's TestStreams for <see cref="RoundSchedule"/>, one event of each in a round. All the effects of an event
/// are therefore complete before the next event.
/// </summary>
/// <remarks>
/// A TestStream with n events takes n + 1 rounds, and the last moves its watermarks to the end of time. Its position
/// in <see cref="RoundState.TestStreamPositions"/> counts those rounds, so it has ended when its position is n + 1.
/// </remarks>
internal static class TestStreamPlayer
{
    /// <summary>Also true if the plan has no TestStream.</summary>
    public static bool AllEnded(Plan plan, RoundState state) =>
        plan.TestStreams.Index().All(stream => state.TestStreamPositions[stream.Index] > stream.Item.Events.Count);

    /// <summary>Applies the next event of each TestStream to a new round's state and inputs. A drain skips to the end.</summary>
    public static void PlayNextEvents(Plan plan, RoundState state, Dictionary<int, RootInput> inputs)
    {
        foreach (var (index, stream) in plan.TestStreams.Index())
        {
            var position = state.TestStreamPositions[index];
            if (state.Draining || position >= stream.Events.Count)
            {
                End(stream, inputs);
                state.TestStreamPositions[index] = stream.Events.Count + 1;
            }
            else
            {
                Play(stream.Events[position], state, inputs);
                state.TestStreamPositions[index] = position + 1;
            }
        }
    }

    private static void End(TestStreamEvents stream, Dictionary<int, RootInput> inputs)
    {
        foreach (var stage in stream.Stages)
        {
            inputs[stage] = new RootInput(ByteString.Empty, EventTime.Max);
        }
    }

    private static void Play(TestStreamEvents.Types.Event next, RoundState state, Dictionary<int, RootInput> inputs)
    {
        switch (next.EventCase)
        {
            case EventKind.Elements:
                var elements = next.Elements;
                inputs[elements.Stage] = inputs[elements.Stage] with { Elements = elements.Encoded };
                break;
            case EventKind.Watermark:
                var watermark = next.Watermark;
                inputs[watermark.Stage] = inputs[watermark.Stage] with { Watermark = EventTime.Clamp(watermark.Millis) };
                break;
            case EventKind.AdvanceProcessingMillis:
                var advance = Math.Clamp(next.AdvanceProcessingMillis, 0, EventTime.Max);
                state.TestStreamMillis = EventTime.Clamp(state.TestStreamMillis + advance);
                break;
        }
    }
}
