using Event = JobServer.Protocol.Pipelines.TestStreamPayload.Types.Event;

namespace JobServer.Planning.Tests.Support;

/// <summary>Makes the events of a TestStream's payload.</summary>
public static class SubmittedEvents
{
    /// <summary>Adds one element, already encoded, with the timestamp 5.</summary>
    public static Event AddElement(string tag, string hex)
    {
        var element = new TestStreamPayload.Types.TimestampedElement
        {
            Timestamp = 5,
            EncodedElement = ByteString.CopyFrom(Convert.FromHexString(hex)),
        };
        return new Event { ElementEvent = new() { Tag = tag, Elements = { element } } };
    }

    public static Event AdvanceWatermark(string tag, long millis) => new() { WatermarkEvent = new() { Tag = tag, NewWatermark = millis } };

    public static Event AdvanceProcessingTime(long millis) => new() { ProcessingTimeEvent = new() { AdvanceDuration = millis } };
}
