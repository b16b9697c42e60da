using JobServer.Model;
using JobServer.Protocol.Pipelines;

namespace JobServer.Testing.Sdk;

/// <summary>Builds the events of a TestStream. Each method adds one, and returns this object. Times are in milliseconds.</summary>
public sealed class TestStreamBuilder<T>
{
    internal TestStreamPayload Payload { get; } = new();

    /// <summary>Adds elements that arrive together.</summary>
    public TestStreamBuilder<T> Add(params (T Value, long Timestamp)[] elements)
    {
        var encoded = elements.Select(element => new TestStreamPayload.Types.TimestampedElement
        {
            EncodedElement = Codecs.For<T>().Encode(element.Value!, nested: false),
            Timestamp = element.Timestamp,
        });
        return AddEvent(new() { ElementEvent = new() { Elements = { encoded } } });
    }

    /// <summary>Advances the watermark to this time.</summary>
    public TestStreamBuilder<T> Watermark(long time) => AddEvent(new() { WatermarkEvent = new() { NewWatermark = time } });

    /// <summary>Advances processing time by this much.</summary>
    public TestStreamBuilder<T> Wait(long millis) => AddEvent(new() { ProcessingTimeEvent = new() { AdvanceDuration = millis } });

    /// <summary>Advances the watermark to the end of time.</summary>
    public TestStreamBuilder<T> End() => Watermark(EventTime.Max);

    private TestStreamBuilder<T> AddEvent(TestStreamPayload.Types.Event next)
    {
        Payload.Events.Add(next);
        return this;
    }
}
