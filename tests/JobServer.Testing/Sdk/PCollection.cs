using Google.Protobuf;
using JobServer.Protocol.Pipelines;

namespace JobServer.Testing.Sdk;

/// <summary>A collection in a <see cref="ScriptedPipeline"/>, and the transforms that apply to any. Those for pairs are in <see cref="Keyed"/>.</summary>
[System.Diagnostics.CodeAnalysis.SuppressMessage("Naming", "CA1711", Justification = "It is the name that Beam uses.")]
public sealed record PCollection<T>(ScriptedPipeline Pipeline, string Id, Codec Codec, Windowing Windowing, bool Bounded)
{
    private Dictionary<string, string> _siblings = [];

    /// <summary>Another output of the ParDo that made this one.</summary>
    public PCollection<TOther> Output<TOther>(Tag<TOther> tag) => new(Pipeline, _siblings[tag.Name], Codecs.For<TOther>(), Windowing, Bounded);

    public PCollection<TOut> Map<TOut>(Func<T, TOut> map, string name = "Map") => ParDo<TOut>(name, (element, c) => c.Emit(map(element)));

    public PCollection<TOut> FlatMap<TOut>(Func<T, IEnumerable<TOut>> map, string name = "FlatMap") => ParDo<TOut>(name, (element, c) =>
    {
        foreach (var output in map(element))
        {
            c.Emit(output);
        }
    });

    public PCollection<TOut> ParDo<TOut>(string name, Action<T, Context<TOut>> process, params View[] sides) => ParDo(name, new DoFn<T, TOut>(process) { Sides = sides });

    /// <param name="codec">The main output's coder, if not the one that follows from its type.</param>
    public PCollection<TOut> ParDo<TOut>(string name, DoFn<T, TOut> fn, Codec? codec = null)
    {
        var bounded = Bounded && !fn.Unbounded;
        var main = Pipeline.NewCollection<TOut>(codec ?? Codecs.For<TOut>(), Windowing, bounded);
        main._siblings = fn.Outputs.ToDictionary(tag => tag.Name, tag => Pipeline.NewCollectionId(Codecs.For(tag.Type), Windowing, bounded));
        Pipeline.Add(name, "pardo", Describe(fn), [("in", Id), .. fn.Sides.Select(side => (side.Id, side.Id))], [("out", main.Id), .. main._siblings.Select(other => (other.Key, other.Value))]);
        return main;
    }

    public PCollection<T> WindowInto(Windowing windowing)
    {
        var output = Pipeline.NewCollection<T>(Codec, windowing, Bounded);
        Pipeline.Add("WindowInto", "window_into", new WindowIntoPayload { WindowFn = windowing.Fn }, [("in", Id)], [("out", output.Id)]);
        return output;
    }

    /// <summary>Its expansion is only an identity, so elements move only if the runner knows the composite.</summary>
    /// <param name="kind">Or <c>redistribute_arbitrarily</c>, or <c>redistribute_by_key</c>.</param>
    public PCollection<T> Reshuffle(string kind = "reshuffle") => Pipeline.Composite("Reshuffle", kind, null, Id, () => ParDo("Identity", Library.Identity<T>(), Codec));

    public IterableView<T> AsIterable() => new(Id, Windowing);

    /// <param name="onCommit">Keeps elements only when their bundle is finalized, so that attempts that do not count leave none.</param>
    public Collected<T> Collect(bool onCommit = false)
    {
        var collected = new Collected<T>(inFiles: !Pipeline.IsLoopback);
        ParDo("Collect", collected.Sink(onCommit));
        return collected;
    }

    private ParDoPayload Describe(DoFn fn)
    {
        var families = fn.Expires ? [.. fn.Timers, new(DoFn.ExpiryFamily)] : fn.Timers;
        Pipeline.Require(fn.State.Count + families.Count > 0, "stateful");
        Pipeline.Require(fn.Splittable, "splittable_dofn");
        Pipeline.Require(fn.Finalizes, "finalization");
        Pipeline.Require(fn.StableInput, "stable_input");
        Pipeline.Require(fn.TimeSorted, "time_sorted_input");
        Pipeline.Require(fn.Expires, "on_window_expiration");
        return new ParDoPayload
        {
            DoFn = fn.Portable ?? Functions.Register(fn),
            SideInputs = { fn.Sides.ToDictionary(side => side.Id, Describe) },
            StateSpecs = { fn.State.ToDictionary(cell => cell.Name, cell => cell.Describe(Pipeline.CoderId)) },
            TimerFamilySpecs = { families.ToDictionary(family => family.Name, Describe) },
            RestrictionCoderId = fn.Splittable ? Pipeline.CoderId(Codecs.For<Offsets>()) : "",
            RequestsFinalization = fn.Finalizes,
            RequiresStableInput = fn.StableInput,
            RequiresTimeSortedInput = fn.TimeSorted,
            OnWindowExpirationTimerFamilySpec = fn.Expires ? DoFn.ExpiryFamily : "",
        };
    }

    private TimerFamilySpec Describe(TimerFamily family) => new()
    {
        TimeDomain = family.ProcessingTime ? TimeDomain.Types.Enum.ProcessingTime : TimeDomain.Types.Enum.EventTime,
        TimerFamilyCoderId = Pipeline.CoderId(Codecs.Timer(Codec.Parts[0], Windowing.WindowCodec)),
    };

    private static SideInput Describe(View view) => new()
    {
        AccessPattern = new() { Urn = view.IsMultimap ? "beam:side_input:multimap:v1" : "beam:side_input:iterable:v1" },
        ViewFn = new() { Urn = "scripted:view:v1" },
        WindowMappingFn = new() { Urn = "scripted:window_mapping:v1", Payload = view.Windowing.Fn.ToByteString() },
    };
}

/// <summary>Transforms of key-value pairs.</summary>
public static class Keyed
{
    public static MultimapView<TKey, TValue> AsMultimap<TKey, TValue>(this PCollection<(TKey, TValue)> input) => new(input.Id, input.Windowing);

    public static PCollection<(TKey Key, IEnumerable<TValue> Values)> GroupByKey<TKey, TValue>(this PCollection<(TKey, TValue)> input, string name = "GroupByKey")
    {
        var output = input.Pipeline.NewCollection<(TKey, IEnumerable<TValue>)>(Codecs.Kv(input.Codec.Parts[0], Codecs.Iterable(input.Codec.Parts[1])), input.Windowing, input.Bounded);
        input.Pipeline.Add(name, "group_by_key", null, [("in", input.Id)], [("out", output.Id)], inSdk: false);
        return output;
    }

    public static PCollection<(TKey Key, long Value)> SumPerKey<TKey>(this PCollection<(TKey, long)> input, string name = "Sum") =>
        Combine<TKey, long, long, long>(input, name, Functions.Call(nameof(Library.Sum), [], []));

    public static PCollection<(TKey Key, TOut Value)> CombinePerKey<TKey, TValue, TSum, TOut>(
        this PCollection<(TKey, TValue)> input, TSum empty, Func<TSum, TValue, TSum> add, Func<TSum, TSum, TSum> merge, Func<TSum, TOut> extract, string name = "Combine") =>
        Combine<TKey, TValue, TSum, TOut>(input, name, Functions.Register(
            new CombineFn(() => empty!, (sum, value) => add((TSum)sum, (TValue)value)!, (a, b) => merge((TSum)a, (TSum)b)!, sum => extract((TSum)sum)!)));

    private static PCollection<(TKey, TOut)> Combine<TKey, TValue, TSum, TOut>(PCollection<(TKey, TValue)> input, string name, FunctionSpec fn)
    {
        var pipeline = input.Pipeline;
        var payload = new CombinePayload { CombineFn = fn, AccumulatorCoderId = pipeline.CoderId(Codecs.For<TSum>()) };
        return pipeline.Composite(name, "combine_per_key", payload, input.Id, () =>
        {
            var groups = input.GroupByKey();
            var output = pipeline.NewCollection<(TKey, TOut)>(Codecs.Kv(input.Codec.Parts[0], Codecs.For<TOut>()), input.Windowing, input.Bounded);
            pipeline.Add("Values", "combine_grouped_values", payload, [("in", groups.Id)], [("out", output.Id)]);
            return output;
        });
    }
}
