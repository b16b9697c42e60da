using JobServer.Worker.Sources;

namespace JobServer.Execution.Tests.Simulation;

/// <summary>
/// Runs the bundles of an executor's source readers on the simulation's thread, in a random order. Some run while a task waits
/// for them, some after the task has ended, and some only rounds later, as if they had blocked.
/// </summary>
internal sealed class SimulatedReaderThreads(SimulationContext simulation) : IReaderThreads
{
    private const int RunPercent = 70;

    private static readonly TimeSpan Tick = TimeSpan.FromMilliseconds(10);

    private readonly List<Action> _waiting = [];

    public void Start(Action work) => _waiting.Add(work);

    public void Wait(Task task, TimeSpan timeout, CancellationToken cancel)
    {
        var mayTimeOut = timeout != Timeout.InfiniteTimeSpan;
        while (!task.IsCompleted)
        {
            if (mayTimeOut && (_waiting.Count == 0 || !simulation.Chance(RunPercent)))
            {
                return;
            }

            if (_waiting.Count > 0)
            {
                RunOne();
            }
            else
            {
                // A reader is waiting for the delay that its DoFn asked for.
                simulation.WorkerClock.Advance(Tick);
            }
        }
    }

    /// <summary>Lets the readers go on between tasks.</summary>
    public void RunSome()
    {
        while (_waiting.Count > 0 && simulation.Chance(RunPercent))
        {
            simulation.Occurred.Add(Situation.SourceReadAhead);
            simulation.IsReadingAhead = true;
            simulation.Loop.RunBlocking(RunOne);
            simulation.IsReadingAhead = false;
        }
    }

    private bool RunOne()
    {
        var index = simulation.Random.Next(_waiting.Count);
        var work = _waiting[index];
        _waiting.RemoveAt(index);
        work();
        return true;
    }
}
