namespace JobServer.Spark.Engine.Jobs;

/// <summary>What Spark may now drop.</summary>
/// <param name="Clean">Steps whose shuffles are to be removed at once, with those of their ancestors.</param>
/// <param name="Forget">Steps that the driver need only let go of.</param>
internal sealed record Garbage(List<long> Clean, List<long> Forget, List<string> Broadcasts);

/// <summary>
/// Decides when a job's steps and broadcasts can go. Spark computes a lost output again from its inputs, so a released step
/// is dead only once all steps made from it are, and a broadcast only once the steps that read it are. And cleaning a step's
/// shuffle cleans all its ancestors', so that waits until they are dead too.
/// </summary>
internal sealed class Lineage
{
    // Spark's cleaning walks every path to every ancestor. Beyond these limits, its garbage collection does the work.
    private const int MaxPaths = 10_000;
    private const int MaxWaiting = 1_000;

    private readonly Lock gate = new();
    private readonly Dictionary<long, Node> alive = [];
    private readonly SortedDictionary<long, Node> waiting = [];
    private readonly Dictionary<string, int> holders = [];
    private readonly HashSet<string> offered = [];
    private long added;

    public bool IsAlive(long step)
    {
        lock (gate)
        {
            return alive.ContainsKey(step);
        }
    }

    /// <returns>False if a broadcast of this name is still held.</returns>
    public bool AddBroadcast(string name)
    {
        lock (gate)
        {
            return holders.TryAdd(name, 1) && offered.Add(name);
        }
    }

    public void AddStep(long step, IEnumerable<long> inputs, IEnumerable<string> broadcasts)
    {
        lock (gate)
        {
            var node = new Node(step, added++, [.. inputs.Distinct().Select(Find)], [.. broadcasts.Distinct().Where(holders.ContainsKey)]);
            alive.Add(step, node);
            node.Inputs.ForEach(input => input.Holders++);
            node.Broadcasts.ForEach(name => holders[name]++);
        }
    }

    public Garbage Release(IEnumerable<long> steps, IEnumerable<string> broadcasts)
    {
        lock (gate)
        {
            var garbage = new Garbage([], [], []);
            var dropped = new Stack<Node>(steps.Select(alive.GetValueOrDefault).OfType<Node>().Where(node => !node.Released).Distinct());
            var unheld = broadcasts.Where(offered.Remove).ToList();
            foreach (var node in dropped)
            {
                node.Released = true;
            }

            while (dropped.TryPop(out var node))
            {
                if (--node.Holders == 0)
                {
                    alive.Remove(node.Step);
                    waiting.Add(node.Order, node);
                    node.Inputs.ForEach(dropped.Push);
                    unheld.AddRange(node.Broadcasts);
                }
            }

            garbage.Broadcasts.AddRange(unheld.Where(name => --holders[name] == 0 && holders.Remove(name)));
            Sweep(garbage);
            return garbage;
        }
    }

    public Garbage ReleaseAll()
    {
        lock (gate)
        {
            return Release([.. alive.Keys], [.. offered]);
        }
    }

    private Node Find(long step) => alive.GetValueOrDefault(step) ?? throw new InvalidOperationException($"Step {step} was released, or never ran.");

    private void Sweep(Garbage garbage)
    {
        // Inputs come before what is made from them, so one pass finds all.
        var free = new List<Node>();
        foreach (var node in waiting.Values)
        {
            node.Free = node.Inputs.TrueForAll(input => input.Free);
            free.AddRange(node.Free ? [node] : []);
        }

        var covered = free.Where(node => node.Paths <= MaxPaths).SelectMany(node => node.Inputs).ToHashSet();
        foreach (var node in free)
        {
            waiting.Remove(node.Order);
            (node.Paths <= MaxPaths && !covered.Contains(node) ? garbage.Clean : garbage.Forget).Add(node.Step);
        }

        foreach (var node in waiting.Values.Take(waiting.Count - MaxWaiting).ToList())
        {
            waiting.Remove(node.Order);
            garbage.Forget.Add(node.Step);
        }
    }

    private sealed class Node(long step, long order, List<Node> inputs, List<string> broadcasts)
    {
        public long Step => step;

        public long Order => order;

        public List<Node> Inputs => inputs;

        public List<string> Broadcasts => broadcasts;

        public long Paths { get; } = Math.Min(MaxPaths + 1, 1 + inputs.Sum(input => input.Paths));

        /// <summary>The coordinator, until it releases the step, and each step made from it that is alive.</summary>
        public int Holders { get; set; } = 1;

        public bool Released { get; set; }

        /// <summary>It and all its ancestors are dead.</summary>
        public bool Free { get; set; }
    }
}
