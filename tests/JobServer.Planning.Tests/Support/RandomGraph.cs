namespace JobServer.Planning.Tests.Support;

/// <summary>
/// A sound graph of every kind of transform. If each Impulse gave one element and every transform passed on
/// all that it got, a DoFn would see as many elements as there are paths to it, and a right plan keeps that number.
/// </summary>
public sealed class RandomGraph
{
    private static readonly string[] Sdks = ["java", "python", "go"];

    private readonly Dictionary<string, long> _elements = [];

    public RandomGraph(int seed)
    {
        var random = new Random(seed);
        Sketch.Windows("fixed");
        var windows = random.Next(2) == 0 ? "fixed" : "global";
        var (mixed, streaming) = (random.Next(2) == 0, random.Next(3) == 0);
        Sketch.Use(Sdks[random.Next(Sdks.Length)]);
        var made = new List<string>();
        for (var i = random.Next(2, 40); i > 0; i--)
        {
            Sketch.Use(mixed ? Sdks[random.Next(Sdks.Length)] : Sketch.Sdk);
            var name = $"T{random.Next(100)}-{i}";
            var coder = random.Next(2) == 0 ? Sketch.Pairs : "kv(lp(custom),row)";
            var inputs = made.Count == 0 ? [] : Pick(random.Next(4));
            var sides = made.Count == 0 ? [] : Pick(random.Next(3) == 0 ? random.Next(3) : 0);
            var input = inputs.FirstOrDefault();
            var kind = input is null ? -1 : random.Next(9);
            var output = kind switch
            {
                -1 => Sketch.Create(name, coder, windows),
                0 or 1 => Sketch.Flatten(name, inputs, coder),
                2 => Sketch.Group(name, input!),
                3 => Sketch.Reshuffle(name, input!),
                4 => Sketch.Combine(name, input!, "varint"),
                5 => Sketch.Stateful(name, input!, sides: sides),
                6 => Sketch.Splittable(name, input!, coder, sides),
                _ => Sketch.ParDo(name, input!, coder, sides),
            };
            _elements[output] = kind switch { -1 => 1, 0 or 1 => inputs.Sum(one => _elements[one]), _ => _elements[input!] };
            if (kind >= 5)
            {
                Expected[name] = string.Join(',', sides.Prepend(input!).Select(one => _elements[one]));
            }

            made.Add(streaming ? Sketch.Unbounded(output) : output);
        }

        string[] Pick(int count) => [.. Enumerable.Range(0, count).Select(_ => made[^random.Next(1, Math.Min(made.Count, 6) + 1)])];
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
            foreach (var (id, step) in stage.Program?.Bundle.Transforms ?? [])
            {
                var sides = stage.SideInputs.Where(use => use.TransformId == id).Select(use => channels[use.Channel]);
                counts[id] = id == stage.Program!.SourceId ? input : step.Inputs.Values.Sum(counts.GetValueOrDefault);
                step.Outputs.Values.ToList().ForEach(output => counts[output] = counts[id]);
                if (Expected.ContainsKey(id))
                {
                    seen.Add(id, string.Join(',', sides.Prepend(counts[id])));
                }
            }

            foreach (var (index, output) in stage.Outputs.Index())
            {
                output.Channels.ToList().ForEach(channel => channels[channel] += stage.Program is null ? input : counts[stage.Program.SinkIds[index]]);
            }
        }

        return seen;
    }
}
