using Google.Protobuf.WellKnownTypes;
using JobServer.Model;
using JobServer.Protocol.Fn;
using JobServer.Protocol.Pipelines;
using JobServer.Testing.Sdk;

namespace JobServer.Testing.SdkHarness;

/// <summary>
/// The transforms into which a runner expands a splittable DoFn. The first gives <c>(element, restriction)</c>, and the others pass
/// on <c>((element, restriction), size)</c>.
/// </summary>
internal static class SplittableTransforms
{
    private const int MillisPerSecond = 1000;
    private const int NanosPerMilli = 1_000_000;

    /// <summary>Returns the code for one element, which is in one window.</summary>
    /// <param name="kind">The middle of the transform's URN.</param>
    public static Action<WindowedValue> For(string kind, TransformRunner runner, DoFn fn) => kind switch
    {
        "sdf_pair_with_restriction" => element => runner.Emit(element with { Value = (element.Value, fn.RestrictionOf(element.Value)) }),
        "sdf_split_and_size_restrictions" => element => Split(runner, element, fn),
        "sdf_truncate_sized_restrictions" => element => Truncate(runner, element, fn),
        "sdf_process_sized_element_and_restrictions" => element => Process(runner, element, fn),
        _ => throw new NotSupportedException($"The scripted SDK cannot run {kind}."),
    };

    /// <summary>Describes a part of a running call's work to the runner, as the primary or the residual of a split.</summary>
    public static BundleApplication Describe(Invocation call, Offsets part)
    {
        var runner = call.Runner;
        var application = new BundleApplication
        {
            TransformId = runner.Id,
            InputId = runner.MainInputs[0].Key,
            Element = runner.InputCodec.Encode(WithSizedRestriction(call.Element, part)),
            IsBounded = part.To == Offsets.Endless ? IsBounded.Types.Enum.Unbounded : IsBounded.Types.Enum.Bounded,
        };
        if (part.Watermark > EventTime.Min)
        {
            foreach (var tag in runner.Transform.Outputs.Keys)
            {
                application.OutputWatermarks[tag] = ToTimestamp(part.Watermark);
            }
        }

        return application;
    }

    /// <summary>Beam's times go beyond those of a DateTime. A timestamp's nanoseconds must not be negative, even before 1970.</summary>
    private static Timestamp ToTimestamp(long millis)
    {
        var millisOfSecond = ((millis % MillisPerSecond) + MillisPerSecond) % MillisPerSecond;
        return new Timestamp { Seconds = (millis - millisOfSecond) / MillisPerSecond, Nanos = (int)millisOfSecond * NanosPerMilli };
    }

    private static WindowedValue WithSizedRestriction(WindowedValue element, Offsets restriction)
    {
        var size = restriction.To == Offsets.Endless ? 1.0 : restriction.To - restriction.From;
        return element with { Value = ((element.Value, restriction), size) };
    }

    private static (WindowedValue Element, Offsets Restriction) TakeApart(WindowedValue sized)
    {
        var pair = sized.Value.Key();
        return (sized with { Value = pair.Key() }, (Offsets)pair.Value());
    }

    private static void Split(TransformRunner runner, WindowedValue paired, DoFn fn)
    {
        var element = paired with { Value = paired.Value.Key() };
        var whole = (Offsets)paired.Value.Value();
        var parts = whole.To == Offsets.Endless ? 1 : fn.InitialSplits;
        for (var i = 0; i < parts; i++)
        {
            runner.Emit(WithSizedRestriction(element, whole with { From = Boundary(i), To = Boundary(i + 1) }));
        }

        long Boundary(int index) => whole.From + ((whole.To - whole.From) * index / parts);
    }

    private static void Truncate(TransformRunner runner, WindowedValue sized, DoFn fn)
    {
        var (element, restriction) = TakeApart(sized);
        if (fn.Truncate(restriction) is { } rest)
        {
            runner.Emit(WithSizedRestriction(element, rest));
        }
    }

    private static void Process(TransformRunner runner, WindowedValue sized, DoFn fn)
    {
        var (element, restriction) = TakeApart(sized);
        var tracker = new OffsetTracker(restriction);
        var call = new Invocation(runner, element, Tracker: tracker);
        runner.Bundle.Splitter.SetRunningCall(call);
        fn.Run(element.Value, call);
        runner.Bundle.Splitter.SetRunningCall(null);
        if (tracker.ResumeAfter is not { } delay)
        {
            return;
        }

        // The DoFn asked to be resumed, so all that it has not claimed goes back to the runner.
        var rest = tracker.TrySplit(fractionToKeep: 0);
        if (rest is not null)
        {
            runner.Bundle.Residuals.Add(new() { Application = Describe(call, rest), RequestedTimeDelay = Duration.FromTimeSpan(delay) });
        }
    }
}
