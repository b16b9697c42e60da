using System.Globalization;
using Google.Protobuf;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;
using Kind = JobServer.Protocol.Stage.Types.Kind;

namespace JobServer.Model.Plans;

/// <summary>
/// Describes a plan's stages and side inputs for a checkpoint. A trait is anything that decides what the saved bytes mean.
/// Its name appears in messages. Checkpoints hold names and values, so a trait can be added, but neither can ever change.
/// </summary>
public static class CheckpointIdentities
{
    public const string Coder = "coder";
    public const string Windowing = "windowing";

    /// <summary>
    /// Tells apart coders that <see cref="Coder"/> cannot, since their values end alike: a string and a pickle, for example.
    /// </summary>
    private const string CoderType = "type of coder";

    public static Identity Of(Plan plan, Stage stage)
    {
        var root = stage.Stateful?.TransformId ?? stage.Splittable?.TransformId ?? stage.TransformIds.FirstOrDefault("");
        var identity = new Identity
        {
            Key = stage.Key,
            Name = plan.Origins.GetValueOrDefault(root)?.UniqueName ?? stage.Key,
            Essential = stage.Kind != Kind.Elements,
            Traits = { ["kind"] = stage.Kind.ToString(), [Coder] = Encode(stage.InputShape) },
        };
        if (stage.InputChannel >= 0)
        {
            identity.Traits[CoderType] = plan.Channels[stage.InputChannel].CoderSignature;
        }

        switch (stage.Kind)
        {
            case Kind.Groups:
                AddWindowTraits(identity, stage.Windowing);
                AddPaneTraits(identity, stage.Windowing);
                identity.Traits["timestamp combiner"] = stage.Windowing.OutputTime.ToString();
                identity.Traits["way of merging windows"] = stage.Grouping.Merging.ToString();
                break;
            case Kind.Stateful:
                AddWindowTraits(identity, stage.Windowing);
                AddStateTraits(identity, stage);
                break;
            case Kind.TestStream:
                // A checkpoint lists how far each TestStream has got in this order.
                var place = plan.TestStreams.ToList().FindIndex(script => script.Stages.Contains(stage.Id));
                identity.Traits["place among the TestStreams"] = place.ToString(CultureInfo.InvariantCulture);
                break;
        }

        return identity;
    }

    /// <param name="ordinal">Among the side inputs of this name and access pattern.</param>
    public static Identity Of(Channel view, int ordinal)
    {
        var identity = new Identity
        {
            Key = $"{view.Name}/{(view.Multimap ? "multimap" : "iterable")}/{ordinal}",
            Name = view.Name,
            Essential = true,
            Traits = { [Coder] = Encode(view.Shape), [CoderType] = view.CoderSignature },
        };
        AddWindowTraits(identity, view.Windowing);
        AddPaneTraits(identity, view.Windowing);
        return identity;
    }

    /// <summary>Whether what was saved under one value of a trait is read correctly under another.</summary>
    /// <param name="current">Null if the pipeline lacks the trait.</param>
    public static bool Agree(string trait, string saved, string? current)
    {
        if (saved == current)
        {
            return true;
        }

        return trait == Coder && current is not null && Equals(StoredShape(current), StoredShape(saved));
    }

    private static void AddWindowTraits(Identity identity, WindowingStrategy strategy)
    {
        // The payload of any other WindowFn is serialized code, which differs from one build to the next.
        var urn = strategy.WindowFn?.Urn ?? "";
        var isStandard = urn.EndsWith("_windows:v1", StringComparison.Ordinal);
        identity.Traits[Windowing] = isStandard ? Encode(strategy.WindowFn) : urn;
        identity.Traits["allowed lateness"] = strategy.AllowedLateness.ToString(CultureInfo.InvariantCulture);
    }

    private static void AddPaneTraits(Identity identity, WindowingStrategy strategy)
    {
        identity.Traits["trigger"] = Encode(strategy.Trigger);
        identity.Traits["accumulation mode"] = strategy.AccumulationMode.ToString();
    }

    private static void AddStateTraits(Identity identity, Stage stage)
    {
        foreach (var (id, shape) in stage.Stateful.States)
        {
            identity.Traits[$"state '{id}'"] = shape.Signature;
        }

        foreach (var family in stage.BundleDescriptor.TimerFamilies)
        {
            identity.Traits[$"timer family '{family.FamilyId}'"] = family.Domain.ToString();
        }

        // Sorting can start at any time. If it stopped, the elements that wait to be sorted would never be processed.
        if (stage.Stateful.TimeSorted)
        {
            identity.Traits["requirement for time-sorted input"] = "required";
        }

        // In the global window, keys are listed only for a callback, so a new one would miss the keys that came before it.
        var onExpiration = stage.BundleDescriptor.TimerFamilies.FirstOrDefault(family => family.OnWindowExpiration);
        if (onExpiration is not null || stage.InputShape.Window.Kind == CoderShape.Types.Kind.GlobalWindow)
        {
            identity.Traits["window expiration callback"] = onExpiration?.FamilyId ?? "";
        }
    }

    /// <summary>
    /// Whether a harness pages through groups depends on the transforms that read them, and changes nothing that is stored.
    /// </summary>
    /// <returns>Null if the text is not a shape.</returns>
    private static ElementShape? StoredShape(string encoded)
    {
        ElementShape shape;
        try
        {
            shape = ElementShape.Parser.ParseFrom(Convert.FromBase64String(encoded));
        }
        catch (Exception e) when (e is FormatException or InvalidProtocolBufferException)
        {
            return null;
        }

        if (shape.Value is { Parts: [_, { Kind: CoderShape.Types.Kind.StateBackedIterable } values] })
        {
            values.Kind = CoderShape.Types.Kind.Iterable;
        }

        return shape;
    }

    private static string Encode(IMessage? message) => Convert.ToBase64String(message?.ToByteArray() ?? []);
}
