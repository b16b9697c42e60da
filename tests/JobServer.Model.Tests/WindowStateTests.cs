using JobServer.Model.Triggers;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;
using static JobServer.Testing.Sdk.TriggerSpecs;

namespace JobServer.Model.Tests;

/// <summary>Checkpoints hold the state of windows and their triggers, so its bytes must never change.</summary>
public sealed class WindowStateTests
{
    private const long MaxTimestamp = 999;
    private const string HoldAtEndOfWindow = "80000000000003E7";
    private const string NoHold = "FFFFFFFFFFFFFFFF";

    private readonly PaneRules _rules = new(new WindowingStrategy
    {
        Trigger = Watermark(early: Repeat(Count(2)), late: Delay(1_000)),
        AllowedLateness = 10_000,
    });

    [Fact]
    public void A_window_has_the_same_stored_bytes_as_ever_before_at_and_after_its_on_time_pane()
    {
        // The fields are the flags, pending elements, hold, panes and on-time panes. Then come the slots of the four trigger nodes.
        var state = new WindowState(_rules.TriggerSlots);

        var early = new Clocks { PreviousWatermark = 0, Watermark = 10 };
        _rules.Add(state, MaxTimestamp, count: 1, earliest: 5, latest: 5, early);
        _rules.Advance(state, MaxTimestamp, early, out _);
        AssertStoredAs($"00 01 {HoldAtEndOfWindow} 00 00 000100 000100 000100 000000", state);

        var onTime = new Clocks { PreviousWatermark = 10, Watermark = 1_000 };
        _rules.Advance(state, MaxTimestamp, onTime, out _);
        AssertStoredAs($"01 00 {NoHold} 01 01 000001 000000 000000 000000", state);

        // The late trigger's deadline is 1,024, which is 8008 as a varint.
        var late = new Clocks { PreviousWatermark = 1_000, Watermark = 1_000, TriggerTime = 24 };
        _rules.Add(state, MaxTimestamp, count: 1, earliest: EventTime.Never, latest: 5, late);
        _rules.Advance(state, MaxTimestamp, late, out _);
        AssertStoredAs($"01 01 {NoHold} 01 01 000101 000000 000000 00018008", state);
    }

    private static string ToHex(WindowState state)
    {
        using var bytes = new ByteBuffer();
        state.Write(bytes);
        return Convert.ToHexString(bytes.Span);
    }

    private void AssertStoredAs(string fields, WindowState state)
    {
        var expected = fields.Replace(" ", "");
        var reader = new ByteReader(Convert.FromHexString(expected));
        var readBack = WindowState.Read(ref reader, _rules.TriggerSlots);

        Assert.Equal(expected, ToHex(state));
        Assert.Equal(expected, ToHex(readBack));
    }
}
