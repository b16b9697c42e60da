using JobServer.Protocol.Pipelines;

namespace JobServer.Testing.Sdk;

/// <summary>What a DoFn declares. Tests make a <see cref="DoFn{TIn, TOut}"/>.</summary>
public abstract record DoFn
{
    internal const string ExpiryFamily = "on-window-expiration";

    public IReadOnlyList<View> Sides { get; init; } = [];

    /// <summary>Outputs beside the main one.</summary>
    public IReadOnlyList<Tag> Outputs { get; init; } = [];

    public IReadOnlyList<Cell> State { get; init; } = [];

    public IReadOnlyList<TimerFamily> Timers { get; init; } = [];

    public bool TimeSorted { get; init; }

    public bool StableInput { get; init; }

    /// <summary>Allows <see cref="Context.OnCommit"/>.</summary>
    public bool Finalizes { get; init; }

    /// <summary>Of a splittable DoFn: its restrictions may be endless.</summary>
    public bool Unbounded { get; init; }

    /// <summary>Of a splittable DoFn: how many parts a bounded restriction starts as.</summary>
    public int InitialSplits { get; init; } = 1;

    /// <summary>Of a splittable DoFn: what is left to do on drain. By default, all of a bounded restriction and none of an endless one.</summary>
    public Func<Offsets, Offsets?> Truncate { get; init; } = offsets => offsets.To == Offsets.Endless ? null : offsets;

    /// <summary>Set on the DoFns of <see cref="Library"/>, which another process can find by name.</summary>
    internal FunctionSpec? Portable { get; init; }

    internal abstract bool Splittable { get; }

    internal abstract bool Expires { get; }

    internal abstract Offsets RestrictionOf(object element);

    internal abstract void Run(object element, Invocation call);

    internal abstract void Fire(Invocation call, bool expiry);
}

public sealed record DoFn<TIn, TOut>(Action<TIn, Context<TOut>> Process) : DoFn
{
    public Action<Context<TOut>>? OnTimer { get; init; }

    public Action<Context<TOut>>? OnWindowExpiration { get; init; }

    /// <summary>Makes the DoFn splittable. <see cref="Process"/> then works through <see cref="Context.Claims"/>.</summary>
    public Func<TIn, Offsets>? Restriction { get; init; }

    internal override bool Splittable => Restriction is not null;

    internal override bool Expires => OnWindowExpiration is not null;

    internal override Offsets RestrictionOf(object element) => Restriction!((TIn)element);

    internal override void Run(object element, Invocation call) => Process((TIn)element, new(call));

    internal override void Fire(Invocation call, bool expiry) => (expiry ? OnWindowExpiration : OnTimer)?.Invoke(new(call));
}

/// <summary>A restriction: the offsets from one up to another, and the watermark that the DoFn had reached.</summary>
public sealed record Offsets(long From, long To, long Watermark = Model.EventTime.Min)
{
    public const long Endless = long.MaxValue;
}

public abstract record Tag(string Name, Type Type);

/// <summary>Names a further output of a DoFn.</summary>
public sealed record Tag<T>(string Name) : Tag(Name, typeof(T));

public abstract record View(string Id, Windowing Windowing, bool IsMultimap);

public sealed record IterableView<T>(string Id, Windowing Windowing) : View(Id, Windowing, false);

public sealed record MultimapView<TKey, TValue>(string Id, Windowing Windowing) : View(Id, Windowing, true);

/// <summary>Names user state.</summary>
public abstract record Cell(string Name)
{
    internal abstract StateSpec Describe(Func<Codec, string> coderId);

    private protected static FunctionSpec Protocol(string name) => new() { Urn = $"beam:user_state:{name}:v1" };
}

public sealed record BagCell<T>(string Name) : Cell(Name)
{
    internal override StateSpec Describe(Func<Codec, string> coderId) =>
        new() { Protocol = Protocol("bag"), BagSpec = new() { ElementCoderId = coderId(Codecs.For<T>()) } };
}

public sealed record MultimapCell<TKey, TValue>(string Name) : Cell(Name)
{
    internal override StateSpec Describe(Func<Codec, string> coderId) =>
        new() { Protocol = Protocol("multimap"), MultimapSpec = new() { KeyCoderId = coderId(Codecs.For<TKey>()), ValueCoderId = coderId(Codecs.For<TValue>()) } };
}

public sealed record OrderedListCell<T>(string Name) : Cell(Name)
{
    internal override StateSpec Describe(Func<Codec, string> coderId) =>
        new() { Protocol = Protocol("ordered_list"), OrderedListSpec = new() { ElementCoderId = coderId(Codecs.For<T>()) } };
}

public sealed record TimerFamily(string Name, bool ProcessingTime = false);

/// <summary>A CombineFn over boxed values.</summary>
internal sealed record CombineFn(Func<object> Create, Func<object, object, object> Add, Func<object, object, object> Merge, Func<object, object> Extract);
