using Google.Protobuf.WellKnownTypes;
using JobServer.Model;
using JobServer.Protocol.Fn;
using JobServer.Protocol.Pipelines;
using JobServer.Testing.Sdk;

namespace JobServer.Testing.SdkHarness;

internal static class WindowSteps
{
    public static Action<WindowedValue> Assign(Step step, WindowFn fn) => element =>
    {
        foreach (var single in element.Explode())
        {
            step.Emit(single with { Windows = [.. fn.Assign(single.Timestamp, single.Value)] });
        }
    };

    public static Action<WindowedValue> Map(Step step, WindowFn fn) => element =>
        step.Emit(element with { Value = (element.Value.Key(), fn.Map((TimeWindow)element.Value.Value())) });

    public static Action<WindowedValue> Merge(Step step, WindowFn fn) => element =>
    {
        List<TimeWindow> windows = [.. element.Value.Value().Items().Cast<TimeWindow>()];
        var merges = fn.Merge!(windows).ToList();
        step.Emit(element with { Value = (element.Value.Key(), (windows.Except(merges.SelectMany(merge => merge.Parts)), merges)) });
    };
}

internal static class CombineSteps
{
    public static Action<WindowedValue> For(string kind, Step step)
    {
        var fn = Functions.Load<CombineFn>(CombinePayload.Parser.ParseFrom(step.Transform.Spec.Payload).CombineFn);
        var pair = step.Bundle.CodecOf(step.Transform.Outputs.Values.Single()).Parts[0].Type;
        return kind switch
        {
            "combine_per_key_precombine" => Precombine(step, fn),
            "combine_per_key_convert_to_accumulators" => MapValue(value => fn.Add(fn.Create(), value)),
            "combine_per_key_merge_accumulators" => MapValue(sums => sums.Items().Aggregate(fn.Create(), fn.Merge)),
            "combine_per_key_extract_outputs" => MapValue(fn.Extract),
            "combine_grouped_values" => MapValue(values => fn.Extract(values.Items().Aggregate(fn.Create(), fn.Add))),
            _ => throw new NotSupportedException($"The scripted SDK cannot run {kind}."),
        };

        Action<WindowedValue> MapValue(Func<object, object> map) => element =>
            step.Emit(element with { Value = Codecs.Pair(pair, element.Value.Key(), map(element.Value.Value())) });
    }

    private static Action<WindowedValue> Precombine(Step step, CombineFn fn)
    {
        var latest = step.Bundle.StrategyOf(step.MainInputs[0].Value).OutputTime == OutputTime.Types.Enum.LatestInPane;
        var sums = new Dictionary<(object, TimeWindow), WindowedValue>();
        step.Finish = () =>
        {
            sums.Values.ToList().ForEach(sum => step.Emit(sum));
            sums.Clear();
        };
        return element =>
        {
            var key = element.Value.Key();
            var sum = sums.GetValueOrDefault((key, element.Windows[0])) ?? element with { Value = (key, fn.Create()) };
            sums[(key, element.Windows[0])] = sum with
            {
                Value = (key, fn.Add(sum.Value.Value(), element.Value.Value())),
                Timestamp = latest ? Math.Max(sum.Timestamp, element.Timestamp) : Math.Min(sum.Timestamp, element.Timestamp),
            };
        };
    }
}

internal static class SplittableSteps
{
    public static Action<WindowedValue> For(string kind, Step step, DoFn fn) => kind switch
    {
        "sdf_pair_with_restriction" => element => step.Emit(element with { Value = (element.Value, fn.RestrictionOf(element.Value)) }),
        "sdf_split_and_size_restrictions" => element => Split(step, element, fn.InitialSplits),
        "sdf_truncate_sized_restrictions" => element => Truncate(step, element, fn),
        "sdf_process_sized_element_and_restrictions" => element => Process(step, element, fn),
        _ => throw new NotSupportedException($"The scripted SDK cannot run {kind}."),
    };

    /// <summary>Describes a part of a running call's work to the runner.</summary>
    public static BundleApplication Application(Invocation call, Offsets part)
    {
        var step = call.Step;
        var millis = ((part.Watermark % 1000) + 1000) % 1000;
        var watermark = new Timestamp { Seconds = (part.Watermark - millis) / 1000, Nanos = (int)millis * 1_000_000 };
        return new BundleApplication
        {
            TransformId = step.Id,
            InputId = step.MainInputs[0].Key,
            Element = step.Input.Encode(Sized(call.Element, call.Element.Value, part)),
            OutputWatermarks = { step.Transform.Outputs.Keys.Where(_ => part.Watermark > EventTime.Min).ToDictionary(tag => tag, _ => watermark) },
            IsBounded = part.To == Offsets.Endless ? IsBounded.Types.Enum.Unbounded : IsBounded.Types.Enum.Bounded,
        };
    }

    private static WindowedValue Sized(WindowedValue element, object value, Offsets part) =>
        element with { Value = ((value, part), part.To == Offsets.Endless ? 1.0 : part.To - part.From) };

    private static void Split(Step step, WindowedValue element, int parts)
    {
        var whole = (Offsets)element.Value.Value();
        parts = whole.To == Offsets.Endless ? 1 : parts;
        for (var i = 0; i < parts; i++)
        {
            step.Emit(Sized(element, element.Value.Key(), whole with { From = Boundary(i), To = Boundary(i + 1) }));
        }

        long Boundary(int i) => whole.From + ((whole.To - whole.From) * i / parts);
    }

    private static void Truncate(Step step, WindowedValue element, DoFn fn)
    {
        if (fn.Truncate((Offsets)element.Value.Key().Value()) is { } rest)
        {
            step.Emit(Sized(element, element.Value.Key().Key(), rest));
        }
    }

    private static void Process(Step step, WindowedValue element, DoFn fn)
    {
        var tracker = new Tracker((Offsets)element.Value.Key().Value());
        var call = new Invocation(step, element with { Value = element.Value.Key().Key() }, null, Tracker: tracker);
        step.Bundle.Splitter.Track(call);
        fn.Run(call.Element.Value, call);
        step.Bundle.Splitter.Track(null);
        if (tracker.ResumeAfter is { } delay && tracker.TrySplit(0) is { } rest)
        {
            step.Bundle.Residuals.Add(new() { Application = Application(call, rest), RequestedTimeDelay = Duration.FromTimeSpan(delay) });
        }
    }
}
