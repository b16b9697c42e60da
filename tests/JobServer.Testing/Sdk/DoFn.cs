using JobServer.Model;
using JobServer.Protocol.Pipelines;
using JobServer.Testing.SdkHarness;

namespace JobServer.Testing.Sdk;

/// <summary>What a scripted DoFn declares, whatever its types. Tests make a <see cref="DoFn{TIn, TOut}"/>.</summary>
public abstract record DoFn
{
    /// <summary>The timer family by which the runner calls <c>OnWindowExpiration</c>.</summary>
    internal const string ExpiryFamily = "on-window-expiration";

    /// <summary>The side inputs that it reads.</summary>
    public IReadOnlyList<SideInputView> Sides { get; init; } = [];

    /// <summary>Outputs beside the main one.</summary>
    public IReadOnlyList<Tag> Outputs { get; init; } = [];

    public IReadOnlyList<Cell> State { get; init; } = [];

    public IReadOnlyList<TimerSpec> Timers { get; init; } = [];

    public bool TimeSorted { get; init; }

    public bool StableInput { get; init; }

    /// <summary>Allows <see cref="Context.OnCommit"/>.</summary>
    public bool Finalizes { get; init; }

    /// <summary>Whether a splittable DoFn's restrictions may be endless.</summary>
    public bool Unbounded { get; init; }

    /// <summary>How many parts a splittable DoFn divides a bounded restriction into at the start.</summary>
    public int InitialSplits { get; init; } = 1;

    /// <summary>
    /// What a splittable DoFn still has to do when the job drains. By default, all of a bounded restriction and none of an endless one.
    /// </summary>
    public Func<Offsets, Offsets?> Truncate { get; init; } = offsets => offsets.To == Offsets.Endless ? null : offsets;

    /// <summary>Set on the DoFns of <see cref="Library"/>, which another process can find by name.</summary>
    internal FunctionSpec? Portable { get; init; }

    internal abstract bool Splittable { get; }

    internal abstract bool HasExpirationCallback { get; }

    internal abstract Offsets RestrictionOf(object element);

    internal abstract void Run(object element, Invocation call);

    internal abstract void Fire(Invocation call);
}

/// <summary>A DoFn made of lambdas. Unless it comes from the <see cref="Library"/>, it runs only in the test's own process.</summary>
public sealed record DoFn<TIn, TOut>(Action<TIn, Context<TOut>> Process) : DoFn
{
    public Action<Context<TOut>>? OnTimer { get; init; }

    public Action<Context<TOut>>? OnWindowExpiration { get; init; }

    /// <summary>Makes the DoFn splittable. <see cref="Process"/> then works through <see cref="Context.Claims"/>.</summary>
    public Func<TIn, Offsets>? Restriction { get; init; }

    internal override bool Splittable => Restriction is not null;

    internal override bool HasExpirationCallback => OnWindowExpiration is not null;

    internal override Offsets RestrictionOf(object element) => Restriction!((TIn)element);

    internal override void Run(object element, Invocation call) => Process((TIn)element, new Context<TOut>(call));

    internal override void Fire(Invocation call)
    {
        var callback = call.Family == ExpiryFamily ? OnWindowExpiration : OnTimer;
        callback?.Invoke(new Context<TOut>(call));
    }
}

/// <summary>A splittable DoFn's restriction: a range of offsets that excludes its end, and the watermark reached so far.</summary>
public sealed record Offsets(long From, long To, long Watermark = EventTime.Min)
{
    /// <summary>The end of an unbounded restriction.</summary>
    public const long Endless = long.MaxValue;
}

/// <summary>A CombineFn over boxed values.</summary>
internal sealed record CombineFn(
    Func<object> CreateAccumulator,
    Func<object, object, object> AddInput,
    Func<object, object, object> MergeAccumulators,
    Func<object, object> ExtractOutput);
