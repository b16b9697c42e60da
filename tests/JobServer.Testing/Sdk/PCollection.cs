using System.Diagnostics.CodeAnalysis;
using Google.Protobuf;
using JobServer.Protocol.Pipelines;

namespace JobServer.Testing.Sdk;

/// <summary>
/// A collection in a <see cref="ScriptedPipeline"/>, with the transforms that apply to any collection. Those for pairs are in
/// <see cref="Keyed"/>.
/// </summary>
[SuppressMessage("Naming", "CA1711", Justification = "It is the name that Beam uses.")]
public sealed record PCollection<T>(ScriptedPipeline Pipeline, string Id, Codec Codec, WindowingSpec Windowing, bool Bounded)
{
    /// <summary>The ids of the further outputs of the ParDo that made this collection, by tag.</summary>
    private readonly Dictionary<string, string> _siblingIds = [];

    /// <summary>Another output of the ParDo that made this one.</summary>
    public PCollection<TOther> Output<TOther>(Tag<TOther> tag) =>
        new(Pipeline, _siblingIds[tag.Name], Codecs.For<TOther>(), Windowing, Bounded);

    public PCollection<TOut> Map<TOut>(Func<T, TOut> map, string name = "Map") =>
        ParDo<TOut>(name, (element, context) => context.Emit(map(element)));

    public PCollection<TOut> FlatMap<TOut>(Func<T, IEnumerable<TOut>> map, string name = "FlatMap") =>
        ParDo<TOut>(name, (element, context) =>
        {
            foreach (var output in map(element))
            {
                context.Emit(output);
            }
        });

    public PCollection<TOut> ParDo<TOut>(string name, Action<T, Context<TOut>> process, params SideInputView[] sides) =>
        ParDo(name, new DoFn<T, TOut>(process) { Sides = sides });

    /// <param name="codec">The main output's coder, if not the one that follows from its type.</param>
    public PCollection<TOut> ParDo<TOut>(string name, DoFn<T, TOut> fn, Codec? codec = null)
    {
        var bounded = Bounded && !fn.Unbounded;
        var main = Pipeline.NewCollection<TOut>(codec ?? Codecs.For<TOut>(), Windowing, bounded);
        foreach (var tag in fn.Outputs)
        {
            main._siblingIds.Add(tag.Name, Pipeline.NewCollectionId(Codecs.For(tag.Type), Windowing, bounded));
        }

        var transform = Pipeline.AddTransform(name, "pardo", DescribeParDo(fn), Id, main.Id);
        transform.Inputs.Add(fn.Sides.ToDictionary(side => side.Id, side => side.Id));
        transform.Outputs.Add(main._siblingIds);
        return main;
    }

    public PCollection<T> WindowInto(WindowingSpec windowing)
    {
        var output = Pipeline.NewCollection<T>(Codec, windowing, Bounded);
        Pipeline.AddTransform("WindowInto", "window_into", new WindowIntoPayload { WindowFn = windowing.Fn }, Id, output.Id);
        return output;
    }

    /// <summary>A Reshuffle that expands to only an identity, so elements are shuffled only if the runner knows the composite.</summary>
    /// <param name="kind">The middle of the URN: also <c>redistribute_arbitrarily</c> or <c>redistribute_by_key</c>.</param>
    public PCollection<T> Reshuffle(string kind = "reshuffle") =>
        Pipeline.AddComposite("Reshuffle", kind, payload: null, Id, () => ParDo("Identity", Library.Identity<T>(), Codec));

    public IterableView<T> AsIterable() => new(Id, Windowing);

    /// <summary>Gathers the elements for the test to check.</summary>
    /// <param name="onCommit">Keeps elements only when their bundle is finalized, so that attempts that do not count leave none.</param>
    public Collected<T> Collect(bool onCommit = false)
    {
        var collected = new Collected<T>(inFiles: !Pipeline.IsLoopback);
        ParDo("Collect", collected.Sink(onCommit));
        return collected;
    }

    private static SideInput DescribeSideInput(SideInputView view) => new()
    {
        AccessPattern = new() { Urn = view.IsMultimap ? "beam:side_input:multimap:v1" : "beam:side_input:iterable:v1" },
        ViewFn = new() { Urn = "scripted:view:v1" },
        WindowMappingFn = new() { Urn = "scripted:window_mapping:v1", Payload = view.Windowing.Fn.ToByteString() },
    };

    /// <summary>Builds the payload, and adds the coders and requirements that it needs to the pipeline.</summary>
    private ParDoPayload DescribeParDo(DoFn fn)
    {
        List<TimerSpec> families = [.. fn.Timers];
        if (fn.HasExpirationCallback)
        {
            families.Add(new TimerSpec(DoFn.ExpiryFamily));
        }

        Pipeline.RequireIf(fn.State.Count > 0 || families.Count > 0, "stateful");
        Pipeline.RequireIf(fn.Splittable, "splittable_dofn");
        Pipeline.RequireIf(fn.Finalizes, "finalization");
        Pipeline.RequireIf(fn.StableInput, "stable_input");
        Pipeline.RequireIf(fn.TimeSorted, "time_sorted_input");
        Pipeline.RequireIf(fn.HasExpirationCallback, "on_window_expiration");
        return new ParDoPayload
        {
            DoFn = fn.Portable ?? Functions.Register(fn),
            SideInputs = { fn.Sides.ToDictionary(side => side.Id, DescribeSideInput) },
            StateSpecs = { fn.State.ToDictionary(cell => cell.Name, cell => cell.Describe(Pipeline.CoderId)) },
            TimerFamilySpecs = { families.ToDictionary(family => family.Name, DescribeTimerFamily) },
            RestrictionCoderId = fn.Splittable ? Pipeline.CoderId(Codecs.For<Offsets>()) : "",
            RequestsFinalization = fn.Finalizes,
            RequiresStableInput = fn.StableInput,
            RequiresTimeSortedInput = fn.TimeSorted,
            OnWindowExpirationTimerFamilySpec = fn.HasExpirationCallback ? DoFn.ExpiryFamily : "",
        };
    }

    private TimerFamilySpec DescribeTimerFamily(TimerSpec family) => new()
    {
        TimeDomain = family.ProcessingTime ? TimeDomain.Types.Enum.ProcessingTime : TimeDomain.Types.Enum.EventTime,
        TimerFamilyCoderId = Pipeline.CoderId(FnApiCodecs.Timer(key: Codec.Parts[0], Windowing.WindowCodec)),
    };
}
