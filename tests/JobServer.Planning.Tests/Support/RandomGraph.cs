namespace JobServer.Planning.Tests.Support;

/// <summary>A sound pipeline with every kind of transform, and a way to tell whether its plan connects them rightly.</summary>
/// <remarks>
/// Suppose that each Impulse gave one element, and every transform passed on all that it got. A DoFn would then see as many elements as
/// there are paths to it from the Impulses. That number can be worked out from the pipeline and from the plan, and must be the same.
/// </remarks>
public sealed class RandomGraph
{
    private readonly List<string> _collections = [];
    private readonly Dictionary<string, long> _elementCounts = [];

    public RandomGraph(GraphRecipe recipe)
    {
        Builder.Windows("fixed");
        foreach (var transform in recipe.Transforms)
        {
            Builder.UseSdk(recipe.MixesSdks ? transform.Sdk : recipe.Transforms[0].Sdk);
            var output = AddTransform(transform, recipe.Windows);
            if (recipe.Streaming)
            {
                Builder.MarkUnbounded(output);
            }

            _collections.Add(output);
        }
    }

    public PipelineProtoBuilder Builder { get; } = new();

    /// <summary>For each DoFn, how many elements the pipeline gives to its main input and then to each side input, as in "3,1".</summary>
    public SortedDictionary<string, string> ExpectedCounts { get; } = [];

    /// <summary>Sends elements through the plan's stages and channels, and counts them as <see cref="ExpectedCounts"/> does.</summary>
    public SortedDictionary<string, string> CountsIn(Plan plan)
    {
        var doFnCounts = new SortedDictionary<string, string>();
        var channelCounts = new long[plan.Channels.Count];
        foreach (var stage in plan.Stages)
        {
            var inputCount = stage.Kind == StageKind.Impulse ? 1 : channelCounts[stage.InputChannel];
            var transformCounts = CountMainInputs(stage.BundleDescriptor, inputCount);
            foreach (var (id, mainCount) in transformCounts.Where(entry => ExpectedCounts.ContainsKey(entry.Key)))
            {
                var sideCounts = stage.SideInputs.Where(use => use.TransformId == id).Select(use => channelCounts[use.Channel]);
                doFnCounts.Add(id, string.Join(',', sideCounts.Prepend(mainCount)));
            }

            foreach (var (index, output) in stage.Outputs.Index())
            {
                var outputCount = stage.BundleDescriptor is null ? inputCount : transformCounts[stage.BundleDescriptor.SinkIds[index]];
                foreach (var channel in output.Channels)
                {
                    channelCounts[channel] += outputCount;
                }
            }
        }

        return doFnCounts;
    }

    /// <returns>How many elements each transform of the descriptor processes, by id.</returns>
    private static Dictionary<string, long> CountMainInputs(BundleDescriptor? descriptor, long sourceCount)
    {
        var transformCounts = new Dictionary<string, long>();
        if (descriptor is null)
        {
            return transformCounts;
        }

        // A side input has no producer in the descriptor, so it adds nothing to a sum.
        var collectionCounts = new Dictionary<string, long>();
        foreach (var (id, transform) in descriptor.ProcessBundle.Transforms)
        {
            var count = id == descriptor.SourceId ? sourceCount : transform.Inputs.Values.Sum(collectionCounts.GetValueOrDefault);
            transformCounts[id] = count;
            foreach (var output in transform.Outputs.Values)
            {
                collectionCounts[output] = count;
            }
        }

        return transformCounts;
    }

    private string AddTransform(TransformRecipe transform, string windows)
    {
        var name = $"T{transform.NamePrefix}-{_collections.Count}";
        if (_collections.Count == 0 || transform.Inputs.Length == 0)
        {
            var created = Builder.Create(name, transform.Coder, windows);
            _elementCounts[created] = 1;
            return created;
        }

        var inputs = Array.ConvertAll(transform.Inputs, EarlierCollection);
        var sideInputs = Array.ConvertAll(transform.SideInputs, EarlierCollection);
        var input = inputs[0];
        var output = transform.Kind switch
        {
            TransformKind.Flatten => Builder.Flatten(name, inputs, transform.Coder),
            TransformKind.GroupByKey => Builder.GroupByKey(name, input),
            TransformKind.Reshuffle => Builder.Reshuffle(name, input),
            TransformKind.CombinePerKey => Builder.CombinePerKey(name, input, "varint"),
            TransformKind.Stateful => Builder.Stateful(name, input, sideInputs: sideInputs),
            TransformKind.Splittable => Builder.Splittable(name, input, transform.Coder, sideInputs),
            _ => Builder.ParDo(name, input, transform.Coder, sideInputs),
        };

        _elementCounts[output] = transform.Kind == TransformKind.Flatten ? inputs.Sum(id => _elementCounts[id]) : _elementCounts[input];
        if (transform.Kind is TransformKind.ParDo or TransformKind.Stateful or TransformKind.Splittable)
        {
            ExpectedCounts[name] = string.Join(',', sideInputs.Prepend(input).Select(id => _elementCounts[id]));
        }

        return output;
    }

    /// <summary>A distance of 1 is the latest PCollection. One that reaches past the first wraps around.</summary>
    private string EarlierCollection(int distance)
    {
        var skipped = (distance - 1) % _collections.Count;
        return _collections[^(skipped + 1)];
    }
}
