namespace JobServer.Planning.Tests.Support;

/// <summary>Works out the shapes that a plan should have, without the planner's own code.</summary>
public static class ExpectedShapes
{
    public static CoderShape Of(ShapeKind kind, params CoderShape[] parts) => new() { Kind = kind, Parts = { parts } };

    /// <summary>Whether the elements are groups that may end in a state token.</summary>
    public static bool IsPaged(ElementShape shape) =>
        shape.Value.Kind == ShapeKind.Kv && shape.Value.Parts[1].Kind == ShapeKind.StateBackedIterable;

    /// <summary>The shape in which a harness writes the same elements, with each group whole.</summary>
    public static ElementShape Unpaged(ElementShape shape)
    {
        var unpaged = shape.Clone();
        if (IsPaged(shape))
        {
            unpaged.Value.Parts[1].Kind = ShapeKind.Iterable;
        }

        return unpaged;
    }

    /// <summary>The shape of a question or an answer about windows: KV(nonce, value) in the global window.</summary>
    public static ElementShape WithNonce(CoderShape value) => new()
    {
        Window = Of(ShapeKind.GlobalWindow),
        Value = Of(ShapeKind.Kv, Of(ShapeKind.LengthPrefixed), value),
    };

    public static ElementShape OfPort(BundleDescriptor descriptor, string portId)
    {
        var shape = OfCoder(descriptor, descriptor.PortCoderId(portId));
        Assert.Equal(ShapeKind.WindowedValue, shape.Kind);
        return new ElementShape { Value = shape.Parts[0], Window = shape.Parts[1] };
    }

    public static ElementShape OfCollection(BundleDescriptor descriptor, string collectionId)
    {
        var collection = descriptor.ProcessBundle.Pcollections[collectionId];
        var strategy = descriptor.ProcessBundle.WindowingStrategies[collection.WindowingStrategyId];
        return new ElementShape { Value = OfCoder(descriptor, collection.CoderId), Window = OfCoder(descriptor, strategy.WindowCoderId) };
    }

    /// <summary>Throws for a coder that the runner cannot read.</summary>
    public static CoderShape OfCoder(BundleDescriptor descriptor, string coderId)
    {
        var coder = descriptor.ProcessBundle.Coders[coderId];
        var name = coder.Spec.Urn.Split(':')[2];
        if (name is "bytes" or "string_utf8" or "length_prefix")
        {
            return Of(ShapeKind.LengthPrefixed);
        }

        var kind = Enum.Parse<ShapeKind>(name.Replace("_", "", StringComparison.Ordinal), ignoreCase: true);
        return Of(kind, [.. coder.ComponentCoderIds.Select(componentId => OfCoder(descriptor, componentId))]);
    }
}
