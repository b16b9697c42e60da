using Google.Protobuf;
using JobServer.Model;
using JobServer.Protocol.Fn;
using JobServer.Testing.SdkHarness;
using Severity = JobServer.Protocol.Fn.LogEntry.Types.Severity.Types.Enum;

namespace JobServer.Testing.Sdk;

/// <summary>A <see cref="Context"/> that can also emit to its DoFn's main output.</summary>
public sealed class Context<TOut> : Context
{
    internal Context(Invocation call)
        : base(call)
    {
    }

    public void Emit(TOut value) => EmitAt(value, Timestamp);

    public void EmitAt(TOut value, long timestamp) => Call.Runner.Emit(Call.Element with { Value = value!, Timestamp = timestamp });
}

/// <summary>
/// All that a scripted DoFn can see and do during one call. State and side inputs are never cached, so each read asks the runner,
/// and does so only when the result is enumerated.
/// </summary>
public class Context
{
    internal Context(Invocation call) => Call = call;

    public long Timestamp => Call.Element.Timestamp;

    public TimeWindow Window => Call.Element.Windows[0];

    public Pane Pane => Call.Element.Pane;

    /// <summary>Cancelled when the harness stops.</summary>
    public CancellationToken Stopping => Bundle.Stopping;

    public string BundleId => Bundle.Id;

    /// <summary>In <c>OnTimer</c>: the timer that fired.</summary>
    public (string Family, string Tag, long Time) Fired => (Call.Family, Call.Timer!.Tag, Call.Timer.FireTime);

    /// <summary>In a splittable DoFn: its restriction, less whatever the runner has split off so far.</summary>
    public Offsets Restriction => Call.Tracker!.Restriction;

    private protected Invocation Call { get; }

    private ScriptedBundle Bundle => Call.Runner.Bundle;

    private string TransformId => Call.Runner.Id;

    private StateKeys StateKeys => new(Call);

    /// <summary>In a stateful DoFn: the key of the element or timer.</summary>
    public TKey Key<TKey>() => (TKey)Call.Key!;

    /// <summary>Emits to one of the DoFn's further outputs.</summary>
    public void Emit<T>(Tag<T> output, T value) => Call.Runner.Emit(Call.Element with { Value = value! }, output.Name);

    public IEnumerable<T> Read<T>(IterableView<T> view) => Get<T>(StateKeys.IterableSideInput(view), Call.Runner.SideInputCodec(view.Id));

    public IEnumerable<TValue> Read<TKey, TValue>(MultimapView<TKey, TValue> view, TKey key)
    {
        var pair = Call.Runner.SideInputCodec(view.Id);
        var encodedKey = pair.Parts[0].Encode(key!);
        return Get<TValue>(StateKeys.MultimapSideInput(view, encodedKey), pair.Parts[1]);
    }

    public IEnumerable<TKey> Keys<TKey, TValue>(MultimapView<TKey, TValue> view) =>
        Get<TKey>(StateKeys.MultimapSideInputKeys(view), Call.Runner.SideInputCodec(view.Id).Parts[0]);

    public IEnumerable<T> Read<T>(BagCell<T> bag) => Get<T>(StateKeys.Bag(bag), Codecs.For<T>());

    public void Add<T>(BagCell<T> bag, T value) => Bundle.AppendState(StateKeys.Bag(bag), Encode(value));

    public void Clear<T>(BagCell<T> bag) => Bundle.ClearState(StateKeys.Bag(bag));

    /// <summary>Makes this the bag's only value.</summary>
    public void Write<T>(BagCell<T> bag, T value)
    {
        Clear(bag);
        Add(bag, value);
    }

    public IEnumerable<TValue> Read<TKey, TValue>(MultimapCell<TKey, TValue> map, TKey key) =>
        Get<TValue>(StateKeys.Multimap(map, Encode(key)), Codecs.For<TValue>());

    public IEnumerable<TKey> Keys<TKey, TValue>(MultimapCell<TKey, TValue> map) =>
        Get<TKey>(StateKeys.MultimapKeys(map), Codecs.For<TKey>());

    public IEnumerable<(TKey Key, IEnumerable<TValue> Values)> Entries<TKey, TValue>(MultimapCell<TKey, TValue> map) =>
        Get<(TKey, IEnumerable<TValue>)>(StateKeys.MultimapEntries(map), Codecs.For<(TKey, IEnumerable<TValue>)>());

    public void Add<TKey, TValue>(MultimapCell<TKey, TValue> map, TKey key, TValue value) =>
        Bundle.AppendState(StateKeys.Multimap(map, Encode(key)), Encode(value));

    public void Remove<TKey, TValue>(MultimapCell<TKey, TValue> map, TKey key) => Bundle.ClearState(StateKeys.Multimap(map, Encode(key)));

    public void Clear<TKey, TValue>(MultimapCell<TKey, TValue> map) => Bundle.ClearState(StateKeys.MultimapKeys(map));

    public IEnumerable<(long At, T Value)> Read<T>(OrderedListCell<T> list, long from = long.MinValue, long to = long.MaxValue) =>
        Get<(long, T)>(StateKeys.OrderedList(list, from, to), OrderedListEntryCodec<T>());

    public void Add<T>(OrderedListCell<T> list, long at, T value) =>
        Bundle.AppendState(StateKeys.OrderedList(list, long.MinValue, long.MaxValue), OrderedListEntryCodec<T>().Encode((at, value)));

    public void Clear<T>(OrderedListCell<T> list, long from = long.MinValue, long to = long.MaxValue) =>
        Bundle.ClearState(StateKeys.OrderedList(list, from, to));

    /// <summary>Sets a timer for the current key and window.</summary>
    /// <param name="hold">
    /// By default an event-time timer holds the watermark at its own time, and a processing-time timer at the input's timestamp.
    /// </param>
    public void Set(TimerSpec family, long time, string tag = "", long? hold = null)
    {
        var defaultHold = family.ProcessingTime ? Timestamp : time;
        Call.Runner.SetTimer(family.Name, new TimerValue(Call.Key!, tag, Window, Cleared: false, time, hold ?? defaultHold, Pane));
    }

    public void Clear(TimerSpec family, string tag = "") =>
        Call.Runner.SetTimer(family.Name, new TimerValue(Call.Key!, tag, Window, Cleared: true));

    /// <summary>In a splittable DoFn: claims each offset in turn, until the restriction ends or the runner takes the rest.</summary>
    /// <param name="available">
    /// Asked before each claim. If it returns false the claims end, and the DoFn asks to resume from that offset after
    /// <paramref name="resumeMillis"/>.
    /// </param>
    public IEnumerable<long> Claims(Func<long, bool>? available = null, long resumeMillis = 10)
    {
        var tracker = Call.Tracker!;
        for (var offset = tracker.Restriction.From; offset < tracker.Restriction.To; offset++)
        {
            Stopping.ThrowIfCancellationRequested();
            if (available is not null && !available(offset))
            {
                tracker.ResumeAfter = TimeSpan.FromMilliseconds(resumeMillis);
                yield break;
            }

            if (!tracker.TryClaim(offset))
            {
                yield break;
            }

            yield return offset;
        }
    }

    /// <summary>In a splittable DoFn: promises that later output is not before this time.</summary>
    public void AdvanceWatermark(long time) => Call.Tracker!.AdvanceWatermark(time);

    /// <summary>Blocks, as a slow element would, until the runner has taken some of the bundle's work away.</summary>
    public void WaitForSplit()
    {
        if (!Bundle.Splitter.WasSplit.Wait(Eventually.Deadline, Stopping))
        {
            throw new TimeoutException("The runner did not split the bundle.");
        }
    }

    /// <summary>Registers an action to run when the runner finalizes the bundle.</summary>
    public void OnCommit(Action action) => Bundle.Finalizers.Add(action);

    public void Count(string name, long by = 1) => Bundle.Metrics.Count(TransformId, name, by);

    public void Distribution(string name, long value) => Bundle.Metrics.Distribution(TransformId, name, value);

    public void Gauge(string name, long value) => Bundle.Metrics.Gauge(TransformId, name, value);

    public void StringSet(string name, string value) => Bundle.Metrics.StringSet(TransformId, name, value);

    public void Log(string text, Severity severity = Severity.Warn) =>
        Bundle.Streams.Log(new LogEntry { Message = text, Severity = severity, InstructionId = Bundle.Id, TransformId = TransformId });

    /// <summary>Sends these bytes to each of the bundle's sinks as they are, to test how the runner takes malformed output.</summary>
    public void SendRaw(byte[] bytes) => Bundle.SendRaw(bytes);

    internal void RunNowOrOnCommit(bool onCommit, Action action)
    {
        if (onCommit)
        {
            OnCommit(action);
        }
        else
        {
            action();
        }
    }

    private static ByteString Encode<T>(T value) => Codecs.For<T>().Encode(value!);

    /// <summary>An entry of an ordered list is its sort key, and then its value with a length prefix.</summary>
    private static Codec OrderedListEntryCodec<T>() => Codecs.Kv(Codecs.For<long>(), FnApiCodecs.LengthPrefixed(Codecs.For<T>()));

    private IEnumerable<T> Get<T>(StateKey key, Codec codec) => Bundle.ReadStatePages(key).SelectMany(codec.DecodeAll).Cast<T>();
}
