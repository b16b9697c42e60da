using JobServer.Protocol.Pipelines;
using JobServer.Testing.Sdk;

namespace JobServer.Testing.SdkHarness;

/// <summary>The transforms into which a runner may divide a CombinePerKey.</summary>
internal static class CombineTransforms
{
    /// <summary>Returns the code for one element, which is in one window.</summary>
    /// <param name="kind">The middle of the transform's URN.</param>
    public static Action<WindowedValue> For(string kind, TransformRunner runner)
    {
        var fn = Functions.Load<CombineFn>(CombinePayload.Parser.ParseFrom(runner.Transform.Spec.Payload).CombineFn);
        var outputCodec = runner.Bundle.WindowedCodecOf(runner.Transform.Outputs.Values.Single());
        var outputType = outputCodec.Parts[0].Type;
        return kind switch
        {
            "combine_per_key_precombine" => Precombine(runner, fn),
            "combine_per_key_convert_to_accumulators" => MapValue(value => fn.AddInput(fn.CreateAccumulator(), value)),
            "combine_per_key_merge_accumulators" => MapValue(Merge),
            "combine_per_key_extract_outputs" => MapValue(fn.ExtractOutput),
            "combine_grouped_values" => MapValue(values => fn.ExtractOutput(AddAll(values))),
            _ => throw new NotSupportedException($"The scripted SDK cannot run {kind}."),
        };

        object AddAll(object values) => values.Items().Aggregate(fn.CreateAccumulator(), fn.AddInput);

        // Like many real CombineFns, this starts from the first accumulator, and so throws if there is none.
        object Merge(object accumulators) => accumulators.Items().Aggregate(fn.MergeAccumulators);

        Action<WindowedValue> MapValue(Func<object, object> map) => element =>
        {
            var mapped = map(element.Value.Value());
            runner.Emit(element with { Value = Boxed.Pair(outputType, element.Value.Key(), mapped) });
        };
    }

    /// <summary>Keeps an accumulator for each key and window, and emits them when the bundle finishes.</summary>
    private static Action<WindowedValue> Precombine(TransformRunner runner, CombineFn fn)
    {
        var keepsLatest = runner.Bundle.StrategyOf(runner.MainInputs[0].Value).OutputTime == OutputTime.Types.Enum.LatestInPane;
        var partials = new Dictionary<(object Key, TimeWindow Window), WindowedValue>();
        runner.OnFinishBundle = EmitAll;
        return Add;

        void Add(WindowedValue element)
        {
            var key = element.Value.Key();
            var group = (key, element.Windows[0]);
            if (!partials.TryGetValue(group, out var partial))
            {
                partial = element with { Value = (key, fn.CreateAccumulator()) };
            }

            var accumulator = fn.AddInput(partial.Value.Value(), element.Value.Value());
            var timestamp = keepsLatest ? Math.Max(partial.Timestamp, element.Timestamp) : Math.Min(partial.Timestamp, element.Timestamp);
            partials[group] = partial with { Value = (key, accumulator), Timestamp = timestamp };
        }

        void EmitAll()
        {
            foreach (var partial in partials.Values)
            {
                runner.Emit(partial);
            }

            partials.Clear();
        }
    }
}
