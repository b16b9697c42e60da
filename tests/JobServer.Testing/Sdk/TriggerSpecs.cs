using JobServer.Protocol.Pipelines;

namespace JobServer.Testing.Sdk;

/// <summary>Short ways to write every trigger of the Runner API.</summary>
public static class TriggerSpecs
{
    public static Trigger Default => new() { Default = new() };

    public static Trigger Always => new() { Always = new() };

    public static Trigger Never => new() { Never = new() };

    public static Trigger SynchronizedTime => new() { AfterSynchronizedProcessingTime = new() };

    public static Trigger Count(int elements) => new() { ElementCount = new() { ElementCount_ = elements } };

    public static Trigger Watermark(Trigger? early = null, Trigger? late = null) =>
        new() { AfterEndOfWindow = new() { EarlyFirings = early, LateFirings = late } };

    /// <summary>Fires this long, in processing time, after the first element.</summary>
    public static Trigger Delay(long millis)
    {
        var delay = new TimestampTransform { Delay = new() { DelayMillis = millis } };
        return new() { AfterProcessingTime = new() { TimestampTransforms = { delay } } };
    }

    public static Trigger Repeat(Trigger trigger) => new() { Repeat = new() { Subtrigger = trigger } };

    public static Trigger All(params Trigger[] triggers) => new() { AfterAll = new() { Subtriggers = { triggers } } };

    public static Trigger Any(params Trigger[] triggers) => new() { AfterAny = new() { Subtriggers = { triggers } } };

    public static Trigger Each(params Trigger[] triggers) => new() { AfterEach = new() { Subtriggers = { triggers } } };

    public static Trigger OrFinally(this Trigger main, Trigger last) => new() { OrFinally = new() { Main = main, Finally = last } };
}
