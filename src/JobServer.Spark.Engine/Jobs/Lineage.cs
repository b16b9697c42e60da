namespace JobServer.Spark.Engine.Jobs;

/// <summary>Decides when the driver can drop a job's steps and broadcasts. It only keeps counts, and any thread may call it.</summary>
/// <remarks>
/// <para>
/// Spark computes lost output again from its inputs. So a step is <i>alive</i> until the coordinator has released it and no step
/// that reads it is alive. Likewise a broadcast is kept until it has been released and no step that uses it is alive.
/// </para>
/// <para>
/// Spark can remove a step's shuffle files only together with those of all its ancestors. So a dead step waits, and is
/// <i>cleanable</i> once all its ancestors are dead too.
/// </para>
/// <para>For example, B and C both read A, and the coordinator releases them in this order:</para>
/// <list type="number">
/// <item>A stays alive, because B or C might have to be computed again.</item>
/// <item>B is dead, but waits, because to clean it would clean A, which C may need.</item>
/// <item>C is dead, and so is A. B and C are cleaned. That covers A, which is only forgotten.</item>
/// </list>
/// </remarks>
internal sealed class Lineage
{
    // Spark's cleaning walks every path to every ancestor, and a chain of diamonds has exponentially many. A step with more paths
    // than this is only forgotten, and Spark's cleaner removes its files after the driver's next garbage collection.
    private const int MaxPathsToClean = 10_000;

    // Under a step that stays alive for long, dead ones would pile up. Beyond this many, the oldest are forgotten.
    private const int MaxWaitingSteps = 1_000;

    private readonly Lock _lock = new();
    private readonly Dictionary<long, Node> _alive = [];

    // The dead steps that the driver still has, in the order in which they were added.
    private readonly SortedDictionary<long, Node> _waiting = [];

    // A broadcast is held by the coordinator until it releases it, and by each live step that uses it.
    private readonly Dictionary<string, int> _broadcastHolders = [];
    private readonly HashSet<string> _unreleasedBroadcasts = [];
    private long _stepsAdded;

    /// <exception cref="InvalidOperationException">The step is not alive.</exception>
    public void CheckAlive(long step)
    {
        lock (_lock)
        {
            FindAlive(step);
        }
    }

    public bool IsAlive(long step)
    {
        lock (_lock)
        {
            return _alive.ContainsKey(step);
        }
    }

    /// <exception cref="InvalidOperationException">A broadcast of this name is still held.</exception>
    public void AddBroadcast(string name)
    {
        lock (_lock)
        {
            if (!_broadcastHolders.TryAdd(name, 1))
            {
                throw new InvalidOperationException($"The broadcast {name} exists already.");
            }

            _unreleasedBroadcasts.Add(name);
        }
    }

    /// <param name="broadcasts">Those that the step's tasks may fetch. A name that is not a broadcast is ignored.</param>
    /// <exception cref="InvalidOperationException">An input is not alive.</exception>
    public void AddStep(long step, IEnumerable<long> inputs, IEnumerable<string> broadcasts)
    {
        lock (_lock)
        {
            var inputNodes = inputs.Distinct().Select(FindAlive).ToList();
            var usedBroadcasts = broadcasts.Distinct().Where(_broadcastHolders.ContainsKey).ToList();
            _alive.Add(step, new Node(step, _stepsAdded, inputNodes, usedBroadcasts));
            _stepsAdded++;
            foreach (var input in inputNodes)
            {
                input.Holders++;
            }

            foreach (var name in usedBroadcasts)
            {
                _broadcastHolders[name]++;
            }
        }
    }

    /// <summary>Drops the coordinator's hold on these. Whatever is unknown, or was released before, is ignored.</summary>
    public ReleaseSet Release(IEnumerable<long> steps, IEnumerable<string> broadcasts)
    {
        lock (_lock)
        {
            var released = new ReleaseSet();
            foreach (var name in broadcasts)
            {
                if (_unreleasedBroadcasts.Remove(name))
                {
                    DropBroadcastHolder(name, released);
                }
            }

            foreach (var step in steps)
            {
                if (_alive.TryGetValue(step, out var node) && !node.IsReleased)
                {
                    node.IsReleased = true;
                    DropStepHolder(node, released);
                }
            }

            ReleaseCleanableSteps(released);
            ForgetOldestWaitingSteps(released);
            return released;
        }
    }

    public ReleaseSet ReleaseAll()
    {
        lock (_lock)
        {
            return Release([.. _alive.Keys], [.. _unreleasedBroadcasts]);
        }
    }

    private Node FindAlive(long step)
    {
        if (!_alive.TryGetValue(step, out var node))
        {
            throw new InvalidOperationException($"Step {step} was released, or never ran.");
        }

        return node;
    }

    private void DropBroadcastHolder(string name, ReleaseSet released)
    {
        _broadcastHolders[name]--;
        if (_broadcastHolders[name] == 0)
        {
            _broadcastHolders.Remove(name);
            released.Broadcasts.Add(name);
        }
    }

    /// <summary>A step that dies lets go of its inputs, which may die in turn. A chain can be too long to do that by recursion.</summary>
    private void DropStepHolder(Node first, ReleaseSet released)
    {
        var losingAHolder = new Stack<Node>([first]);
        while (losingAHolder.TryPop(out var node))
        {
            node.Holders--;
            if (node.Holders > 0)
            {
                continue;
            }

            _alive.Remove(node.Step);
            _waiting.Add(node.Order, node);
            foreach (var input in node.Inputs)
            {
                losingAHolder.Push(input);
            }

            foreach (var name in node.Broadcasts)
            {
                DropBroadcastHolder(name, released);
            }
        }
    }

    private void ReleaseCleanableSteps(ReleaseSet released)
    {
        // A step is added after its inputs, so one pass in that order finds all.
        var cleanable = new List<Node>();
        foreach (var node in _waiting.Values)
        {
            node.IsCleanable = node.Inputs.TrueForAll(input => input.IsCleanable);
            if (node.IsCleanable)
            {
                cleanable.Add(node);
            }
        }

        var cleanedWithDescendant = cleanable.Where(node => node.IsCheapToClean).SelectMany(node => node.Inputs).ToHashSet();
        foreach (var node in cleanable)
        {
            _waiting.Remove(node.Order);
            if (node.IsCheapToClean && !cleanedWithDescendant.Contains(node))
            {
                released.StepsToClean.Add(node.Step);
            }
            else
            {
                released.StepsToForget.Add(node.Step);
            }
        }
    }

    private void ForgetOldestWaitingSteps(ReleaseSet released)
    {
        while (_waiting.Count > MaxWaitingSteps)
        {
            var oldest = _waiting.Values.First();
            _waiting.Remove(oldest.Order);
            released.StepsToForget.Add(oldest.Step);
        }
    }

    private sealed class Node(long step, long order, List<Node> inputs, List<string> broadcasts)
    {
        // The number of paths from this step to itself and to each of its ancestors. It is capped so that it cannot overflow.
        private readonly long _paths = Math.Min(MaxPathsToClean + 1, 1 + inputs.Sum(input => input._paths));

        public long Step => step;

        public long Order => order;

        public List<Node> Inputs => inputs;

        public List<string> Broadcasts => broadcasts;

        public bool IsCheapToClean => _paths <= MaxPathsToClean;

        /// <summary>Counts the coordinator, until it releases the step, and each live step that reads it.</summary>
        public int Holders { get; set; } = 1;

        public bool IsReleased { get; set; }

        public bool IsCleanable { get; set; }
    }
}
