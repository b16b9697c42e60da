using CsCheck;
using JobServer.Testing;

namespace JobServer.Planning.Tests.Support;

/// <summary>The transforms that a <see cref="RandomGraph"/> is made of.</summary>
public enum TransformKind
{
    ParDo,
    Flatten,
    GroupByKey,
    Reshuffle,
    CombinePerKey,
    Stateful,
    Splittable,
}

/// <summary>Describes one transform of a <see cref="RandomGraph"/>. The first one, and any that has no inputs, is a Create.</summary>
/// <param name="Inputs">For each input, how many transforms back its producer is. Only a Flatten reads more than the first.</param>
/// <param name="SideInputs">The same for side inputs, which only the three kinds of DoFn read.</param>
/// <param name="NamePrefix">Starts the transform's name, so that the order of names is not the order of the graph.</param>
public sealed record TransformRecipe(TransformKind Kind, int[] Inputs, int[] SideInputs, string Coder, string Sdk, int NamePrefix)
{
    // A value that is listed several times is that many times as likely.
    private static readonly Gen<TransformKind> AnyKind =
        Property.Pick([.. Enum.GetValues<TransformKind>(), TransformKind.ParDo, TransformKind.Flatten]);

    private static readonly Gen<int> AnySideInputCount = Property.Pick(0, 0, 0, 0, 0, 0, 0, 1, 2);
    private static readonly Gen<int> AnyDistance = Gen.Int[1, 6];

    public static Gen<TransformRecipe> Any { get; } = Gen.Select(
        AnyKind,
        AnyDistance.Array[0, 3],
        AnySideInputCount.SelectMany(count => AnyDistance.Array[count]),
        Property.Pick(PipelineProtoBuilder.PairCoder, "kv(lp(custom),row)"),
        Property.Pick("java", "python", "go"),
        Gen.Int[0, 99],
        (kind, inputs, sideInputs, coder, sdk, prefix) => new TransformRecipe(kind, inputs, sideInputs, coder, sdk, prefix));

    public override string ToString() =>
        $"{Kind}([{string.Join(' ', Inputs)}], sides [{string.Join(' ', SideInputs)}], {Coder}, {Sdk}, {NamePrefix})";
}

/// <summary>
/// Describes a <see cref="RandomGraph"/>. Any list of transforms gives a sound graph, so a failure can shrink to a short one.
/// </summary>
/// <param name="MixesSdks">Whether each transform has its own SDK. Otherwise all have that of the first.</param>
public sealed record GraphRecipe(string Windows, bool MixesSdks, bool Streaming, TransformRecipe[] Transforms)
{
    public static Gen<GraphRecipe> Any { get; } = Gen.Select(
        TransformRecipe.Any.Array[2, 39],
        Property.Pick("global", "fixed"),
        Gen.Bool,
        Property.Pick(false, false, true),
        (transforms, windows, mixesSdks, streaming) => new GraphRecipe(windows, mixesSdks, streaming, transforms));

    public override string ToString() =>
        $"{Windows} windows, mixed: {MixesSdks}, streaming: {Streaming}\n{string.Join('\n', Transforms.AsEnumerable())}";
}
