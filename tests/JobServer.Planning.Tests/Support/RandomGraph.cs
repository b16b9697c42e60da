namespace JobServer.Planning.Tests.Support;

/// <summary>
/// A sound graph of every kind of transform. If each Impulse gave one element and every transform passed on
/// all that it got, a DoFn would see as many elements as there are paths to it, and a right plan keeps that number.
/// </summary>
public sealed class RandomGraph
{
    private readonly Dictionary<string, long> _elements = [];
    private readonly List<string> _made = [];

    public RandomGraph(GraphRecipe recipe)
    {
        Sketch.Windows("fixed");
        foreach (var transform in recipe.Transforms)
        {
            Sketch.Use(recipe.Mixed ? transform.Sdk : recipe.Transforms[0].Sdk);
            var output = Add(transform, recipe.Windows);
            _made.Add(recipe.Streaming ? Sketch.Unbounded(output) : output);
        }
    }

    public Sketch Sketch { get; } = new();

    /// <summary>For each DoFn, the elements in its main input and then in each side input.</summary>
    public SortedDictionary<string, string> Expected { get; } = [];

    public SortedDictionary<string, string> Simulate(Plan plan)
    {
        var seen = new SortedDictionary<string, string>();
        var channels = new long[plan.Channels.Count];
        foreach (var stage in plan.Stages)
        {
            var input = stage.InputChannel < 0 ? 1 : channels[stage.InputChannel];
            var counts = new Dictionary<string, long>();
            foreach (var (id, step) in stage.BundleDescriptor?.ProcessBundle.Transforms ?? [])
            {
                var sides = stage.SideInputs.Where(use => use.TransformId == id).Select(use => channels[use.Channel]);
                counts[id] = id == stage.BundleDescriptor!.SourceId ? input : step.Inputs.Values.Sum(counts.GetValueOrDefault);
                step.Outputs.Values.ToList().ForEach(output => counts[output] = counts[id]);
                if (Expected.ContainsKey(id))
                {
                    seen.Add(id, string.Join(',', sides.Prepend(counts[id])));
                }
            }

            foreach (var (index, output) in stage.Outputs.Index())
            {
                var count = stage.BundleDescriptor is null ? input : counts[stage.BundleDescriptor.SinkIds[index]];
                output.Channels.ToList().ForEach(channel => channels[channel] += count);
            }
        }

        return seen;
    }

    private string Add(TransformRecipe transform, string windows)
    {
        var name = $"T{transform.NamePrefix}-{_made.Count}";
        if (_made.Count == 0 || transform.Inputs.Length == 0)
        {
            var created = Sketch.Create(name, transform.Coder, windows);
            _elements[created] = 1;
            return created;
        }

        var inputs = Earlier(transform.Inputs);
        var sides = Earlier(transform.Sides);
        var input = inputs[0];
        var output = transform.Kind switch
        {
            TransformKind.Flatten => Sketch.Flatten(name, inputs, transform.Coder),
            TransformKind.Group => Sketch.Group(name, input),
            TransformKind.Reshuffle => Sketch.Reshuffle(name, input),
            TransformKind.Combine => Sketch.Combine(name, input, "varint"),
            TransformKind.Stateful => Sketch.Stateful(name, input, sides: sides),
            TransformKind.Splittable => Sketch.Splittable(name, input, transform.Coder, sides),
            _ => Sketch.ParDo(name, input, transform.Coder, sides),
        };
        _elements[output] = transform.Kind == TransformKind.Flatten ? inputs.Sum(one => _elements[one]) : _elements[input];
        if (transform.Kind is TransformKind.ParDo or TransformKind.Stateful or TransformKind.Splittable)
        {
            Expected[name] = string.Join(',', sides.Prepend(input).Select(one => _elements[one]));
        }

        return output;
    }

    private string[] Earlier(int[] distances) => [.. distances.Select(distance => _made[^(1 + ((distance - 1) % _made.Count))])];
}
