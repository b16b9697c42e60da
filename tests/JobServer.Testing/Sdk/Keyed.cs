using JobServer.Protocol.Pipelines;

namespace JobServer.Testing.Sdk;

/// <summary>The transforms that apply to a <see cref="PCollection{T}"/> of key-value pairs.</summary>
public static class Keyed
{
    public static MultimapView<TKey, TValue> AsMultimap<TKey, TValue>(this PCollection<(TKey, TValue)> input) =>
        new(input.Id, input.Windowing);

    public static PCollection<(TKey Key, IEnumerable<TValue> Values)> GroupByKey<TKey, TValue>(
        this PCollection<(TKey, TValue)> input, string name = "GroupByKey")
    {
        var groupCodec = Codecs.Kv(input.Codec.Parts[0], Codecs.Iterable(input.Codec.Parts[1]));
        var output = input.Pipeline.NewCollection<(TKey, IEnumerable<TValue>)>(groupCodec, input.Windowing, input.Bounded);
        input.Pipeline.AddTransform(name, "group_by_key", payload: null, input.Id, output.Id, inSdk: false);
        return output;
    }

    /// <summary>Unlike <see cref="CombinePerKey"/>, this also runs in another process.</summary>
    public static PCollection<(TKey Key, long Value)> SumPerKey<TKey>(this PCollection<(TKey, long)> input, string name = "Sum") =>
        Combine<TKey, long, long, long>(input, name, Functions.Call(nameof(Library.Sum), [], []));

    public static PCollection<(TKey Key, TOut Value)> CombinePerKey<TKey, TValue, TSum, TOut>(
        this PCollection<(TKey, TValue)> input,
        TSum empty,
        Func<TSum, TValue, TSum> add,
        Func<TSum, TSum, TSum> merge,
        Func<TSum, TOut> extract,
        string name = "Combine")
    {
        var fn = new CombineFn(
            CreateAccumulator: () => empty!,
            AddInput: (sum, value) => add((TSum)sum, (TValue)value)!,
            MergeAccumulators: (first, second) => merge((TSum)first, (TSum)second)!,
            ExtractOutput: sum => extract((TSum)sum)!);
        return Combine<TKey, TValue, TSum, TOut>(input, name, Functions.Register(fn));
    }

    /// <summary>Adds the composite that a runner may lift, with the expansion that it runs if it does not.</summary>
    private static PCollection<(TKey, TOut)> Combine<TKey, TValue, TSum, TOut>(
        PCollection<(TKey, TValue)> input, string name, FunctionSpec fn)
    {
        var pipeline = input.Pipeline;
        var payload = new CombinePayload { CombineFn = fn, AccumulatorCoderId = pipeline.CoderId(Codecs.For<TSum>()) };
        return pipeline.AddComposite(name, "combine_per_key", payload, input.Id, () =>
        {
            var groups = input.GroupByKey();
            var outputCodec = Codecs.Kv(input.Codec.Parts[0], Codecs.For<TOut>());
            var output = pipeline.NewCollection<(TKey, TOut)>(outputCodec, input.Windowing, input.Bounded);
            pipeline.AddTransform("Values", "combine_grouped_values", payload, groups.Id, output.Id);
            return output;
        });
    }
}
