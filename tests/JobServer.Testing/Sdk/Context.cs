using Google.Protobuf;
using JobServer.Model;
using JobServer.Protocol.Fn;
using JobServer.Testing.SdkHarness;

namespace JobServer.Testing.Sdk;

/// <summary>One call of a DoFn: on an element in one window, or on a timer.</summary>
internal sealed record Invocation(Step Step, WindowedValue Element, object? Key, TimerValue? Timer = null, string Family = "", Tracker? Tracker = null);

public sealed class Context<TOut> : Context
{
    internal Context(Invocation call)
        : base(call)
    {
    }

    public void Emit(TOut value) => EmitAt(value, Timestamp);

    public void EmitAt(TOut value, long timestamp) => Call.Step.Emit(Call.Element with { Value = value!, Timestamp = timestamp });
}

/// <summary>All that a DoFn can see and do. State is never cached, so each read asks the runner.</summary>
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

    /// <summary>In a splittable DoFn: its restriction as it is now.</summary>
    public Offsets Restriction => Call.Tracker!.Restriction;

    private protected Invocation Call { get; }

    private Bundle Bundle => Call.Step.Bundle;

    public TKey Key<TKey>() => (TKey)Call.Key!;

    public void Emit<T>(Tag<T> output, T value) => Call.Step.Emit(Call.Element with { Value = value! }, output.Name);

    public IEnumerable<T> Read<T>(IterableView<T> view) =>
        Get<T>(new() { IterableSideInput = new() { TransformId = Call.Step.Id, SideInputId = view.Id, Window = WindowOf(view) } }, Call.Step.SideCodec(view.Id));

    public IEnumerable<TValue> Read<TKey, TValue>(MultimapView<TKey, TValue> view, TKey key)
    {
        var parts = Call.Step.SideCodec(view.Id).Parts;
        return Get<TValue>(new() { MultimapSideInput = new() { TransformId = Call.Step.Id, SideInputId = view.Id, Window = WindowOf(view), Key = parts[0].Encode(key!) } }, parts[1]);
    }

    public IEnumerable<TKey> Keys<TKey, TValue>(MultimapView<TKey, TValue> view) =>
        Get<TKey>(new() { MultimapKeysSideInput = new() { TransformId = Call.Step.Id, SideInputId = view.Id, Window = WindowOf(view) } }, Call.Step.SideCodec(view.Id).Parts[0]);

    public IEnumerable<T> Read<T>(BagCell<T> bag) => Get<T>(Address(bag), Codecs.For<T>());

    public void Add<T>(BagCell<T> bag, T value) => Bundle.Append(Address(bag), Codecs.For<T>().Encode(value!));

    public void Clear<T>(BagCell<T> bag) => Bundle.Clear(Address(bag));

    /// <summary>Makes this the bag's only value.</summary>
    public void Write<T>(BagCell<T> bag, T value)
    {
        Clear(bag);
        Add(bag, value);
    }

    public IEnumerable<TValue> Read<TKey, TValue>(MultimapCell<TKey, TValue> map, TKey key) => Get<TValue>(Address(map, key), Codecs.For<TValue>());

    public IEnumerable<TKey> Keys<TKey, TValue>(MultimapCell<TKey, TValue> map) => Get<TKey>(KeysAddress(map), Codecs.For<TKey>());

    public IEnumerable<(TKey Key, IEnumerable<TValue> Values)> Entries<TKey, TValue>(MultimapCell<TKey, TValue> map) => Get<(TKey, IEnumerable<TValue>)>(
        new() { MultimapEntriesUserState = new() { TransformId = Call.Step.Id, UserStateId = map.Name, Window = EncodedWindow(), Key = EncodedKey() } },
        Codecs.For<(TKey, IEnumerable<TValue>)>());

    public void Add<TKey, TValue>(MultimapCell<TKey, TValue> map, TKey key, TValue value) => Bundle.Append(Address(map, key), Codecs.For<TValue>().Encode(value!));

    public void Remove<TKey, TValue>(MultimapCell<TKey, TValue> map, TKey key) => Bundle.Clear(Address(map, key));

    public void Clear<TKey, TValue>(MultimapCell<TKey, TValue> map) => Bundle.Clear(KeysAddress(map));

    public IEnumerable<(long At, T Value)> Read<T>(OrderedListCell<T> list, long from = long.MinValue, long to = long.MaxValue) =>
        Get<(long, T)>(Address(list, from, to), EntryCodec<T>());

    public void Add<T>(OrderedListCell<T> list, long at, T value) => Bundle.Append(Address(list, long.MinValue, long.MaxValue), EntryCodec<T>().Encode((at, value)));

    public void Clear<T>(OrderedListCell<T> list, long from = long.MinValue, long to = long.MaxValue) => Bundle.Clear(Address(list, from, to));

    /// <param name="hold">By default an event-time timer holds the watermark at its time, and a processing-time one at the input's.</param>
    public void Set(TimerFamily family, long time, string tag = "", long? hold = null) =>
        Call.Step.SetTimer(family.Name, new(Call.Key!, tag, Window, false, time, hold ?? (family.ProcessingTime ? Timestamp : time), Pane));

    public void Clear(TimerFamily family, string tag = "") => Call.Step.SetTimer(family.Name, new(Call.Key!, tag, Window, true));

    /// <summary>In a splittable DoFn: claims each offset in turn, until the restriction ends or the runner takes the rest.</summary>
    /// <param name="available">Asked before each claim. If an offset is not there yet, the DoFn resumes from it after <paramref name="resumeMillis"/>.</param>
    public IEnumerable<long> Claims(Func<long, bool>? available = null, long resumeMillis = 10)
    {
        var tracker = Call.Tracker!;
        for (var offset = tracker.Restriction.From; offset < tracker.Restriction.To; offset++)
        {
            Stopping.ThrowIfCancellationRequested();
            if (available?.Invoke(offset) == false)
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
    public void AdvanceWatermark(long time) => Call.Tracker!.Advance(time);

    /// <summary>Blocks, as a slow element would, until the runner has taken some of the bundle's work away.</summary>
    public void WaitForSplit()
    {
        if (!Bundle.Splitter.WasSplit.Wait(Eventually.Deadline, Stopping))
        {
            throw new TimeoutException("The runner did not split the bundle.");
        }
    }

    /// <summary>Runs when the runner finalizes the bundle.</summary>
    public void OnCommit(Action action) => Bundle.Finalizers.Add(action);

    public void Count(string name, long by = 1) => Bundle.Metrics.Count(Call.Step.Id, name, by);

    public void Distribution(string name, long value) => Bundle.Metrics.Distribution(Call.Step.Id, name, value);

    public void Gauge(string name, long value) => Bundle.Metrics.Gauge(Call.Step.Id, name, value);

    public void StringSet(string name, string value) => Bundle.Metrics.StringSet(Call.Step.Id, name, value);

    public void Log(string text, LogEntry.Types.Severity.Types.Enum severity = LogEntry.Types.Severity.Types.Enum.Warn) =>
        Bundle.Connection.Log(new LogEntry { Message = text, Severity = severity, InstructionId = Bundle.Id, TransformId = Call.Step.Id });

    /// <summary>Breaks the protocol: sends these bytes to each of the bundle's sinks.</summary>
    public void SendRaw(byte[] bytes) => Bundle.SendRaw(bytes);

    internal void Now(bool orOnCommit, Action action)
    {
        if (orOnCommit)
        {
            OnCommit(action);
        }
        else
        {
            action();
        }
    }

    private static Codec EntryCodec<T>() => Codecs.Kv(Codecs.For<long>(), Codecs.LengthPrefixed(Codecs.For<T>()));

    private IEnumerable<T> Get<T>(StateKey key, Codec codec) => Bundle.Pages(key).SelectMany(codec.DecodeAll).Cast<T>();

    private ByteString WindowOf(View view) => Call.Step.SideWindow(view.Id, Window);

    private ByteString EncodedWindow() => Call.Step.Input.Parts[1].Encode(Window);

    private ByteString EncodedKey() => Call.Step.Input.Parts[0].Parts[0].Encode(Call.Key!);

    private StateKey Address<T>(BagCell<T> bag) =>
        new() { BagUserState = new() { TransformId = Call.Step.Id, UserStateId = bag.Name, Window = EncodedWindow(), Key = EncodedKey() } };

    private StateKey Address<TKey, TValue>(MultimapCell<TKey, TValue> map, TKey key) => new()
    {
        MultimapUserState = new() { TransformId = Call.Step.Id, UserStateId = map.Name, Window = EncodedWindow(), Key = EncodedKey(), MapKey = Codecs.For<TKey>().Encode(key!) },
    };

    private StateKey Address<T>(OrderedListCell<T> list, long from, long to) => new()
    {
        OrderedListUserState = new() { TransformId = Call.Step.Id, UserStateId = list.Name, Window = EncodedWindow(), Key = EncodedKey(), Range = new() { Start = from, End = to } },
    };

    private StateKey KeysAddress(Cell map) =>
        new() { MultimapKeysUserState = new() { TransformId = Call.Step.Id, UserStateId = map.Name, Window = EncodedWindow(), Key = EncodedKey() } };
}
