using CsCheck;
using JobServer.Testing;

namespace JobServer.Planning.Tests.Support;

public enum TransformKind
{
    ParDo,
    Flatten,
    Group,
    Reshuffle,
    Combine,
    Stateful,
    Splittable,
}

/// <summary>One transform. With no inputs, or as the first, it is a Create.</summary>
/// <param name="Inputs">Each says how many transforms back its producer is. Only a Flatten reads more than the first.</param>
/// <param name="NamePrefix">So that the order of names is not that of the graph.</param>
public sealed record TransformRecipe(TransformKind Kind, int[] Inputs, int[] Sides, string Coder, string Sdk, int NamePrefix)
{
    public override string ToString() =>
        $"{Kind}([{string.Join(' ', Inputs)}], sides [{string.Join(' ', Sides)}], {Coder}, {Sdk}, {NamePrefix})";
}

/// <summary>
/// Describes a <see cref="RandomGraph"/>. Any list of transforms gives a sound graph, so a failure can shrink to a short one.
/// </summary>
/// <param name="Mixed">Each transform has its own SDK. Otherwise all have the first one's.</param>
public sealed record GraphRecipe(string Windows, bool Mixed, bool Streaming, TransformRecipe[] Transforms)
{
    private static readonly Gen<TransformRecipe> AnyTransform = Gen.Select(
        Property.Pick([.. Enum.GetValues<TransformKind>(), TransformKind.ParDo, TransformKind.Flatten]),
        Gen.Int[1, 6].Array[0, 3],
        Property.Pick(0, 0, 0, 0, 0, 0, 0, 1, 2).SelectMany(count => Gen.Int[1, 6].Array[count]),
        Property.Pick(Sketch.Pairs, "kv(lp(custom),row)"),
        Property.Pick("java", "python", "go"),
        Gen.Int[0, 99],
        (kind, inputs, sides, coder, sdk, prefix) => new TransformRecipe(kind, inputs, sides, coder, sdk, prefix));

    public static Gen<GraphRecipe> Any { get; } = Gen.Select(
        AnyTransform.Array[2, 39],
        Property.Pick("global", "fixed"),
        Gen.Bool,
        Property.Pick(false, false, true),
        (transforms, windows, mixed, streaming) => new GraphRecipe(windows, mixed, streaming, transforms));

    public override string ToString() =>
        $"{Windows} windows, mixed: {Mixed}, streaming: {Streaming}\n{string.Join('\n', Transforms.AsEnumerable())}";
}
