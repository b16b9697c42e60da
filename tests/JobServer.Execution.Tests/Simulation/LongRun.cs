using System.Diagnostics;
using JobServer.Execution.Checkpoints;
using JobServer.Protocol;
using JobServer.Testing;

namespace JobServer.Execution.Tests.Simulation;

/// <summary>
/// Runs the <see cref="LongRunPipeline"/> for very many rounds with rare faults, and checks that nothing grows with its age. It takes
/// a checkpoint after each round, so the checkpoint's number counts the rounds. Only one thread may use it.
/// </summary>
/// <remarks>
/// A new coordinator or executor would hide a leak in the old one. So the faults that replace them are injected only in the first two
/// tenths of the run and in the last.
/// </remarks>
internal sealed class LongRun : IDisposable
{
    private const int Tenths = 10;
    private const int FirstTenthWithoutRestarts = 2;
    private const int RoundsPerSample = 50;
    private const long MaxHeapGrowthBytes = 8 << 20;

    private static readonly Fault[] Restarts = [Fault.Crash, Fault.LoseEngine, Fault.LoseExecutor, Fault.Suspend];

    /// <summary>Each bound is at least twice the usual peak, and is the same for any number of rounds.</summary>
    private static readonly Gauge[] Gauges =
    [
        new("files in the store", Max: 200, run => run.Simulation.Store.Files.Count),
        new("bytes in the store", Max: 500_000, run => run.Simulation.Store.Files.Values.Sum(bytes => (long)bytes.Length)),
        new("bytes of the manifest", Max: 40_000, run => run.Simulation.Store.WholeManifests().First().CalculateSize()),
        new("local files", Max: 200, run => Directory.GetFiles(run._server.Job.WorkFolder, "*", SearchOption.AllDirectories).Length),
        new("unsettled attempts", Max: 250, run => run._server.EngineJob!.Executors.Sum(executor => executor.Kept.UnsettledAttempts)),
        new("open readers", Max: 6, run => run._server.EngineJob!.Executors.Sum(executor => executor.Kept.OpenReaders)),
        new("kept steps", Max: 0, run => run._server.EngineJob!.KeptSteps.Count),
    ];

    private readonly int _rounds;
    private readonly Action<string> _print;
    private readonly DoFnServices _services;
    private readonly LongRunPipeline _pipeline;
    private readonly Stopwatch _stopwatch = Stopwatch.StartNew();

    /// <summary>By gauge: its highest sample in the current tenth.</summary>
    private readonly long[] _peaks = new long[Gauges.Length];
    private SimulatedServer _server = null!;
    private long _round;
    private long _workerClockMillis;
    private int _tenthsDone;
    private long? _firstHeapBytes;

    /// <param name="print">Takes a line of figures after each tenth of the run.</param>
    public LongRun(int rounds, int seed, Action<string> print)
    {
        _rounds = rounds;
        _print = print;
        var settings = new ScenarioSettings(Distributed: true, Slots: 1, KeyGroups: 40, Checkpoints: true, CheckpointMillis: 0);
        var levels = Enum.GetValues<Fault>().Select(fault => fault == Fault.Drain ? 0 : 1).ToArray();
        Simulation = new SimulationContext(new Scenario(SourceKind.Queue, [], [], [], 1, settings, levels, seed), isLongRun: true);
        _services = new DoFnServices(Simulation, new ResultRecorder(Simulation));
        _pipeline = new LongRunPipeline(_services);
        Simulation.Store.BeforeCall = BeforeStoreCall;
    }

    public SimulationContext Simulation { get; }

    /// <exception cref="ViolationException">A check failed.</exception>
    public void Run()
    {
        using var folder = new TempFolder();
        var spec = new JobSpec { JobId = "long", JobName = "long", Plan = _pipeline.Plan() };
        var request = new ExecutionRequest(spec, Artifacts: new Dictionary<string, string>(), folder["work"])
        {
            Streaming = new StreamingSettings
            {
                BatchInterval = TimeSpan.FromMilliseconds(LongRunPipeline.MessageIntervalMillis),
                CheckpointDir = Simulation.Store.Location,
            },
        };
        Simulation.Loop.Run(() => SubmitUntilFinishedAsync(request));
        var injected = Enum.GetValues<Fault>().Where(fault => Simulation.Occurred.Contains(fault));
        _print($"{_round} rounds were exact, with {string.Join(", ", injected.Select(f => $"{Simulation.TimesInjected(f)} {f}"))}.");
    }

    public void Dispose() => _services.Dispose();

    private async Task<RunOutcome> SubmitUntilFinishedAsync(ExecutionRequest request)
    {
        while (true)
        {
            using var server = new SimulatedServer(Simulation, request);
            _server = server;
            try
            {
                if (await server.RunAsync() == RunOutcome.Done)
                {
                    _pipeline.Check(server.Coordinator.Metrics().Committed, isFinished: true);
                    return RunOutcome.Done;
                }
            }
            catch (Exception e) when (server.HasCrashed || (!server.HasStarted && SimulationContext.WasInjected(e)))
            {
                // A job that has started outlives every other fault.
            }

            Simulation.Restarts++;
        }
    }

    private void BeforeStoreCall(StoreCall call, string name)
    {
        if (call != StoreCall.Upload || ManifestId.Parse(name) is not { } manifest || manifest.Number <= _round || _server.HasCrashed)
        {
            return;
        }

        _round = manifest.Number;
        Simulation.Loop.NoteProgress();
        AdvanceWorkerClock();
        if (_round % RoundsPerSample == 0)
        {
            Sample();
        }

        if (_tenthsDone < Tenths && _round >= (_tenthsDone + 1L) * _rounds / Tenths)
        {
            EndTenth();
        }
    }

    /// <summary>Workers close a reader that no task has come for by their own clock.</summary>
    private void AdvanceWorkerClock()
    {
        var elapsed = TimeSpan.FromMilliseconds(Simulation.Loop.ElapsedMillis - _workerClockMillis);
        _workerClockMillis = Simulation.Loop.ElapsedMillis;
        Simulation.WorkerClock.Advance(elapsed);
    }

    private void Sample()
    {
        _pipeline.Check(Simulation.Store.WholeManifests().First().State.Metrics, isFinished: false);
        foreach (var (index, gauge) in Gauges.Index())
        {
            var value = gauge.Read(this);
            _peaks[index] = Math.Max(_peaks[index], value);
            Simulation.Require(value <= gauge.Max, $"Round {_round} has {value} {gauge.Name}, and the bound is {gauge.Max}.");
        }
    }

    private void EndTenth()
    {
        _tenthsDone++;
        var heapBytes = GC.GetTotalMemory(forceFullCollection: true);
        _firstHeapBytes ??= heapBytes;
        var peaks = string.Join(", ", Gauges.Zip(_peaks, (gauge, peak) => $"{peak} {gauge.Name}"));
        _print($"Round {_round}, after {_stopwatch.Elapsed.TotalSeconds:0} s: {heapBytes >> 10} kB of heap, and at most {peaks}.");
        Simulation.Require(heapBytes - _firstHeapBytes <= MaxHeapGrowthBytes, $"The heap grew from {_firstHeapBytes} to {heapBytes}.");
        Array.Clear(_peaks);

        var hasRestarts = _tenthsDone is < FirstTenthWithoutRestarts or >= Tenths - 1;
        foreach (var fault in Restarts)
        {
            Simulation.Scenario.FaultLevels[(int)fault] = hasRestarts ? 1 : 0;
        }

        if (_tenthsDone == Tenths)
        {
            _pipeline.EndSoon();
        }
    }

    private sealed record Gauge(string Name, long Max, Func<LongRun, long> Read);
}
