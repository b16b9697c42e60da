using System.Globalization;
using Google.Protobuf;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;
using Kind = JobServer.Protocol.Stage.Types.Kind;

namespace JobServer.Model.Plans;

/// <summary>
/// Describes a plan's stages and side inputs for a checkpoint, so that a resume can tell whether the pipeline still fits its state.
/// An identity is a key and a set of traits. A trait is anything that decides what the saved bytes mean, such as a coder or a trigger.
/// </summary>
/// <remarks>
/// Checkpoints store the names and values of traits, and messages show the names. So a release may add a trait, but must never change
/// the name of one or the way its value is computed.
/// </remarks>
public static class CheckpointIdentities
{
    public const string Windowing = "windowing";

    private const string StageKind = "kind";
    private const string StateCellPrefix = "state '";

    /// <summary>The shape of the coder, which says only where its values end.</summary>
    private const string Coder = "coder";

    /// <summary>Tells apart coders that have the same shape: a string and a pickle, for example, are both length-prefixed.</summary>
    private const string CoderType = "type of coder";

    public static Identity Of(Plan plan, Stage stage)
    {
        var lineage = plan.Lineage?.Stages.ElementAtOrDefault(stage.Id)?.Clone() ?? new();
        var identity = new Identity
        {
            Key = stage.Key,
            Name = lineage.Name.Length > 0 ? lineage.Name : stage.Key,
            Essential = stage.Kind != Kind.Elements,
            Traits = { [StageKind] = stage.Kind.ToString(), [Coder] = Encode(stage.InputShape) },
            Lineage = lineage,
        };

        // A manifest is written after every round, and the names of all the transforms would be most of it.
        identity.Transforms.Add(lineage.Transforms.Select(TransformNames.Hash));
        lineage.Transforms.Clear();
        lineage.Name = "";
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
                AddCombineTraits(identity, plan, stage);
                break;
            case Kind.Stateful:
                AddWindowTraits(identity, stage.Windowing);
                AddStateTraits(identity, stage);
                break;
            case Kind.TestStream:
                // A checkpoint lists how far each TestStream has got in this order.
                var place = plan.TestStreams.ToList().FindIndex(testStream => testStream.Stages.Contains(stage.Id));
                identity.Traits["place among the TestStreams"] = place.ToString(CultureInfo.InvariantCulture);
                break;
        }

        return identity;
    }

    /// <param name="ordinal">The side input's position among those that have the same name and access pattern.</param>
    public static Identity Of(Plan plan, Channel view, int ordinal)
    {
        var lineage = plan.Lineage?.Views.GetValueOrDefault(view.Id)?.Clone() ?? new();
        var accessPattern = view.Multimap ? "multimap" : "iterable";
        var identity = new Identity
        {
            Key = $"{view.Name}/{accessPattern}/{ordinal}",
            Name = lineage.Producer.Length > 0 ? lineage.Producer : view.Name,
            Essential = true,
            Traits = { [Coder] = Encode(view.Shape), [CoderType] = view.CoderSignature, ["access pattern"] = accessPattern },
            Lineage = lineage,
        };
        AddWindowTraits(identity, view.Windowing);
        AddPaneTraits(identity, view.Windowing);
        return identity;
    }

    public static Kind KindOf(Identity stage) =>
        Enum.TryParse<Kind>(stage.Traits.GetValueOrDefault(StageKind), out var kind) ? kind : Kind.Elements;

    /// <summary>Whether a trait stands for one of a DoFn's state cells.</summary>
    public static bool IsStateCell(string trait) => trait.StartsWith(StateCellPrefix, StringComparison.Ordinal);

    /// <summary>Whether what was saved under one value of a trait is read correctly under another.</summary>
    /// <param name="current">Null if the pipeline lacks the trait.</param>
    public static bool IsCompatible(string trait, string saved, string? current)
    {
        if (saved == current)
        {
            return true;
        }

        if (trait != Coder || current is null)
        {
            return false;
        }

        return Equals(StoredShape(current), StoredShape(saved));
    }

    private static void AddWindowTraits(Identity identity, WindowingStrategy strategy)
    {
        // Only a standard WindowFn is recorded with its payload. Any other's is serialized code, which differs from build to build.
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

    private static void AddCombineTraits(Identity identity, Plan plan, Stage stage)
    {
        if (stage.Grouping.Combining is not { Precombine: not null } combining)
        {
            return;
        }

        // The coder is that of the grouped input values, as for a plain GroupByKey, whose windows a combine can take over.
        var groups = stage.InputShape.Clone();
        groups.Value.Parts[1].Parts[0] = plan.Channels[stage.InputChannel].Shape.Value.Parts[1];
        identity.Traits[Coder] = Encode(groups);
        identity.Traits["accumulator coder"] = combining.AccumulatorSignature;
    }

    private static void AddStateTraits(Identity identity, Stage stage)
    {
        foreach (var (id, shape) in stage.Stateful.States)
        {
            identity.Traits[$"{StateCellPrefix}{id}'"] = shape.Signature;
        }

        foreach (var family in stage.BundleDescriptor.TimerFamilies)
        {
            identity.Traits[$"timer family '{family.FamilyId}'"] = family.Domain.ToString();
        }

        // The trait is recorded only when it holds, so a pipeline may start to require sorted input but may not stop. If it stopped,
        // the elements that wait to be sorted would never be processed.
        if (stage.Stateful.TimeSorted)
        {
            identity.Traits["requirement for time-sorted input"] = "required";
        }

        // Keys in the global window are indexed for expiry only if there is a callback. One that was added later would miss the keys
        // that came before it, so there the lack of a callback is recorded too.
        var onExpiration = stage.BundleDescriptor.TimerFamilies.FirstOrDefault(family => family.OnWindowExpiration);
        if (onExpiration is not null || stage.InputShape.Window.Kind == CoderShape.Types.Kind.GlobalWindow)
        {
            identity.Traits["window expiration callback"] = onExpiration?.FamilyId ?? "";
        }
    }

    /// <summary>
    /// Decodes a coder trait, and takes a state-backed iterable of grouped values as a plain one. Which of the two a GroupByKey emits
    /// depends on the transforms that read it, and changes nothing that is stored.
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
