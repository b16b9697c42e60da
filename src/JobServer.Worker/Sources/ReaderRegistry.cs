using JobServer.Protocol;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.Sources;

/// <summary>
/// Keeps one job's <see cref="RestrictionReader"/>s in one worker from task to task. An attempt checks out those that it needs,
/// and has them to itself until it checks them in. Any thread may call it.
/// </summary>
/// <param name="maxDescriptors">
/// How many bundle descriptors a stage's readers use. Further readers share those, and so share instances of the DoFn.
/// </param>
internal sealed class ReaderRegistry(SharedResources shared, IReaderThreads threads, int maxDescriptors) : IDisposable
{
    /// <summary>
    /// A reader is closed when it is overdue by both measures, because its restriction has moved to another worker. The second
    /// keeps one slow round from closing it.
    /// </summary>
    private static readonly TimeSpan MaxOverdue = TimeSpan.FromMinutes(2);
    private const int MaxOverdueSweeps = 5;

    private readonly Lock _lock = new();

    /// <summary>The readers that are checked in, by id.</summary>
    private readonly Dictionary<string, IdleReader> _idle = [];

    /// <summary>The descriptor of each reader that is open, whether it is checked in or out.</summary>
    private readonly Dictionary<RestrictionReader, SharedDescriptor> _open = [];
    private readonly Dictionary<int, List<SharedDescriptor>> _descriptorsByStage = [];

    public IReaderThreads Threads => threads;

    public int OpenCount
    {
        get
        {
            lock (_lock)
            {
                return _open.Count;
            }
        }
    }

    public static string NewReaderId() => Guid.NewGuid().ToString("N");

    /// <returns>Null if this worker has no such reader, or another attempt has checked it out.</returns>
    public RestrictionReader? CheckOut(string id)
    {
        lock (_lock)
        {
            return _idle.Remove(id, out var idle) ? idle.Reader : null;
        }
    }

    /// <summary>Makes a reader, which is checked out.</summary>
    public RestrictionReader Open(Stage stage, string id)
    {
        lock (_lock)
        {
            var descriptor = ChooseDescriptor(stage);
            descriptor.Readers++;
            var reader = new RestrictionReader(id, new ReaderHarness(shared.Harnesses, descriptor.Descriptor), threads, shared);
            _open[reader] = descriptor;
            return reader;
        }
    }

    /// <param name="nextTaskInMillis">When the next task is expected to come for the reader.</param>
    public void CheckIn(RestrictionReader reader, long nextTaskInMillis)
    {
        IdleReader? duplicate;
        lock (_lock)
        {
            _idle.Remove(reader.Id, out duplicate);
            _idle[reader.Id] = new IdleReader(reader, shared.Time.GetTimestamp(), nextTaskInMillis);
        }

        // Two attempts at one task ran here at once.
        if (duplicate is not null)
        {
            Close(duplicate.Reader);
        }
    }

    /// <summary>Ends a reader that is checked out.</summary>
    public void Close(RestrictionReader reader)
    {
        lock (_lock)
        {
            if (_open.Remove(reader, out var descriptor))
            {
                descriptor.Readers--;
            }
        }

        reader.Dispose();
    }

    /// <summary>Closes the readers for which no task has come for long. Call it now and then, between rounds.</summary>
    public void CloseOverdue()
    {
        var overdue = new List<RestrictionReader>();
        lock (_lock)
        {
            foreach (var idle in _idle.Values.Where(IsOverdue).ToList())
            {
                idle.OverdueSweeps++;
                if (idle.OverdueSweeps >= MaxOverdueSweeps)
                {
                    _idle.Remove(idle.Reader.Id);
                    overdue.Add(idle.Reader);
                }
            }
        }

        foreach (var reader in overdue)
        {
            Close(reader);
        }
    }

    public void Dispose()
    {
        List<RestrictionReader> readers;
        lock (_lock)
        {
            readers = [.. _open.Keys];
            _idle.Clear();
        }

        foreach (var reader in readers)
        {
            Close(reader);
        }
    }

    private bool IsOverdue(IdleReader idle)
    {
        var idleFor = shared.Time.GetElapsedTime(idle.CheckedInAt);
        return (idleFor - MaxOverdue).TotalMilliseconds > idle.NextTaskInMillis;
    }

    /// <summary>A closed reader's descriptor is used again, so that restrictions that come and go set up no more DoFns.</summary>
    private SharedDescriptor ChooseDescriptor(Stage stage)
    {
        if (!_descriptorsByStage.TryGetValue(stage.Id, out var descriptors))
        {
            descriptors = [new SharedDescriptor(stage.BundleDescriptor)];
            _descriptorsByStage[stage.Id] = descriptors;
        }

        var leastUsed = descriptors.MinBy(descriptor => descriptor.Readers)!;
        if (leastUsed.Readers == 0 || descriptors.Count >= maxDescriptors)
        {
            return leastUsed;
        }

        var copy = stage.BundleDescriptor.Clone();
        copy.ProcessBundle.Id += $"-reader-{descriptors.Count}";
        descriptors.Add(new SharedDescriptor(copy));
        return descriptors[^1];
    }

    private sealed record IdleReader(RestrictionReader Reader, long CheckedInAt, long NextTaskInMillis)
    {
        public int OverdueSweeps { get; set; }
    }

    private sealed class SharedDescriptor(BundleDescriptor descriptor)
    {
        public BundleDescriptor Descriptor => descriptor;

        /// <summary>How many open readers use it.</summary>
        public int Readers { get; set; }
    }
}
