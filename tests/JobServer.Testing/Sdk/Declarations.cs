using JobServer.Protocol.Pipelines;

namespace JobServer.Testing.Sdk;

/// <summary>Names a further output of a DoFn. Tests make a <see cref="Tag{T}"/>.</summary>
public abstract record Tag(string Name, Type Type);

public sealed record Tag<T>(string Name) : Tag(Name, typeof(T));

/// <summary>A collection as a side input. A DoFn lists it in <see cref="DoFn.Sides"/>, and reads it through its context.</summary>
/// <param name="Id">The id of the collection, which also serves as the side input's id.</param>
public abstract record SideInputView(string Id, WindowingSpec Windowing, bool IsMultimap);

public sealed record IterableView<T>(string Id, WindowingSpec Windowing) : SideInputView(Id, Windowing, IsMultimap: false);

public sealed record MultimapView<TKey, TValue>(string Id, WindowingSpec Windowing) : SideInputView(Id, Windowing, IsMultimap: true);

/// <summary>Names a piece of user state. A DoFn lists it in <see cref="DoFn.State"/>, and uses it through its context.</summary>
public abstract record Cell(string Name)
{
    /// <param name="coderId">Adds a coder to the pipeline, and returns its id.</param>
    internal abstract StateSpec Describe(Func<Codec, string> coderId);

    private protected static FunctionSpec Protocol(string name) => new() { Urn = $"beam:user_state:{name}:v1" };
}

public sealed record BagCell<T>(string Name) : Cell(Name)
{
    internal override StateSpec Describe(Func<Codec, string> coderId) => new()
    {
        Protocol = Protocol("bag"),
        BagSpec = new() { ElementCoderId = coderId(Codecs.For<T>()) },
    };
}

public sealed record MultimapCell<TKey, TValue>(string Name) : Cell(Name)
{
    internal override StateSpec Describe(Func<Codec, string> coderId) => new()
    {
        Protocol = Protocol("multimap"),
        MultimapSpec = new() { KeyCoderId = coderId(Codecs.For<TKey>()), ValueCoderId = coderId(Codecs.For<TValue>()) },
    };
}

public sealed record OrderedListCell<T>(string Name) : Cell(Name)
{
    internal override StateSpec Describe(Func<Codec, string> coderId) => new()
    {
        Protocol = Protocol("ordered_list"),
        OrderedListSpec = new() { ElementCoderId = coderId(Codecs.For<T>()) },
    };
}

/// <summary>Names a family of timers, in event time unless it says otherwise. A DoFn lists it in <see cref="DoFn.Timers"/>.</summary>
public sealed record TimerSpec(string Name, bool ProcessingTime = false);
