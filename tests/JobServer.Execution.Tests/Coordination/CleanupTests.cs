using System.Diagnostics;
using JobServer.Execution.Tests.Simulation;
using JobServer.Model;
using JobServer.Planning;
using JobServer.Protocol;
using JobServer.Protocol.Monitoring;
using JobServer.Storage;
using JobServer.Testing;
using JobServer.Testing.Sdk;

namespace JobServer.Execution.Tests.Coordination;

/// <summary>
/// Which files a job removes, and what happens when it cannot or must not remove them. Each test runs a job on the simulated
/// engine, without faults, that sums three numbers, one in each round.
/// </summary>
public sealed class CleanupTests : IDisposable
{
    private readonly TempFolder _folder = new();
    private readonly SimulationContext _simulation;
    private readonly List<string> _log = [];
    private readonly List<long> _sums = [];
    private readonly List<long> _finalized = [];

    // A test sets these hooks to act at a chosen point of the job. If a hook throws, so does the call that ran it.
    private Action<string> _afterUpload = _ => { };
    private Action<string> _beforeDelete = _ => { };
    private Action _afterEngineEnds = () => { };
    private Action _inDoFn = () => { };

    public CleanupTests()
    {
        var settings = new ScenarioSettings(Distributed: false, Slots: 1, KeyGroups: 1, Checkpoints: true, CheckpointMillis: 0);
        var noFaults = new int[Enum.GetValues<Fault>().Length];
        var scenario = new Scenario(SourceKind.TestStream, [], [], [], Variants: 1, settings, noFaults, RandomSeed: 1);
        _simulation = new SimulationContext(scenario);
    }

    private string WorkFolder => _folder["work"];

    private MemoryStore Store => _simulation.Store;

    [Fact]
    public void A_work_folder_that_cannot_be_removed_gives_a_warning_and_the_job_is_done()
    {
        _afterEngineEnds = MakeWorkFolderUnremovable;

        Assert.Equal(RunOutcome.Done, Run());

        Assert.Equal([6], _sums);
        Assert.Single(_log, line => line.StartsWith($"The job's work folder {WorkFolder} could not be removed", StringComparison.Ordinal));
    }

    [Fact]
    public void Files_that_cannot_be_removed_do_not_hide_why_a_job_failed()
    {
        _inDoFn = () => throw FailureException.Fatal("The real cause.");
        _afterEngineEnds = () =>
        {
            MakeWorkFolderUnremovable();
            throw new UnauthorizedAccessException("A spill file is locked.");
        };

        var failure = Assert.Throws<FailureException>(() => Run());

        Assert.Contains("The real cause.", failure.Message);
        Assert.Contains(_log, line => line.EndsWith("could not be removed: A spill file is locked.", StringComparison.Ordinal));
        Assert.Contains(_log, line => line.Contains(WorkFolder, StringComparison.Ordinal));
    }

    [Theory]
    [InlineData(true)]
    [InlineData(false)]
    public void Old_files_that_cannot_be_removed_give_one_warning_and_the_job_goes_on(bool checkpoints)
    {
        _beforeDelete = name =>
        {
            if (!IsLease(name))
            {
                throw new IOException("Deleting is not allowed.");
            }
        };

        Assert.Equal(RunOutcome.Done, Run(checkpoints));

        Assert.Equal([6], _sums);
        Assert.Equal([1, 2, 3], _finalized);
        Assert.Equal(["An old file in memory://store could not be removed: Deleting is not allowed."], _log);
    }

    [Fact]
    public void A_job_that_loses_its_lease_while_it_writes_a_manifest_removes_nothing_and_finalizes_nothing()
    {
        var successorsFile = StoreNames.New("state");
        List<string> filesAtTakeover = [];
        _afterUpload = name =>
        {
            if (name == "checkpoint-000000000003")
            {
                Store.Delete(Store.Files.Keys.Single(IsLease));
                Store.Put("lease-successor-1", []);
                Store.Put(successorsFile, [1]);
                filesAtTakeover = [.. Store.Files.Keys];
            }
        };

        var failure = Assert.Throws<FailureException>(() => Run());

        Assert.Contains("in use by another job", failure.Message);
        Assert.Contains(successorsFile, filesAtTakeover);
        Assert.Equal(filesAtTakeover, Store.Files.Keys);
        Assert.Equal([1, 2], _finalized);
    }

    [Fact]
    public void Data_files_without_a_manifest_are_removed_with_a_warning()
    {
        var orphan = StoreNames.New("state");
        Store.Put(orphan, [1]);

        Assert.Equal(RunOutcome.Done, Run());

        Assert.StartsWith("memory://store has data files but no checkpoint", Assert.Single(_log));
        Assert.DoesNotContain(orphan, Store.Files.Keys);
    }

    public void Dispose()
    {
        // .NET cannot remove what MakeWorkFolderUnremovable leaves.
        RunShell("rm -rf work", _folder.Path);
        _folder.Dispose();
    }

    private static bool IsLease(string name) => name.StartsWith("lease-", StringComparison.Ordinal);

    private static void RunShell(string command, string folder)
    {
        using var shell = Process.Start(new ProcessStartInfo("sh", ["-c", command]) { WorkingDirectory = folder })!;
        shell.WaitForExit();
        Assert.Equal(0, shell.ExitCode);
    }

    /// <summary>Permissions do not stop root, but .NET cannot remove a file whose name is not UTF-8.</summary>
    private void MakeWorkFolderUnremovable()
    {
        Directory.CreateDirectory(WorkFolder);
        RunShell("touch \"$(printf '\\377')\"", WorkFolder);
    }

    private Plan SumPlan()
    {
        var pipeline = new ScriptedPipeline();
        var note = new DoFn<long, (string, long)>((number, c) =>
        {
            _inDoFn();
            c.OnCommit(() => _finalized.Add(number));
            c.Emit(("key", number));
        });
        pipeline.TestStream<long>(stream => stream.Add((1, 0)).Add((2, 0)).Add((3, 0)))
            .ParDo("Note", note with { Finalizes = true })
            .SumPerKey()
            .ParDo<long>("Collect", (sum, _) => _sums.Add(sum.Value));
        return Planner.Plan(pipeline.ToProto());
    }

    private RunOutcome Run(bool checkpoints = true)
    {
        var request = new ExecutionRequest(new JobSpec { Plan = SumPlan() }, new Dictionary<string, string>(), WorkFolder)
        {
            Streaming = new StreamingSettings { CheckpointDir = checkpoints ? Store.Location : null },
        };
        using var server = new SimulatedServer(_simulation, request);
        var coordinator = new Coordinator(request, new HookedEngine(this, server), line => _log.Add(line.Text), _simulation.Loop.Clock);
        return _simulation.Loop.Run(() => coordinator.RunAsync(CancellationToken.None));
    }

    /// <summary>Passes every call on to the simulated engine or its store, and runs the test's hooks.</summary>
    private sealed class HookedEngine(CleanupTests test, IEngine simulated) : IEngine, IEngineJob, IFileStore
    {
        private IEngineJob _job = null!;

        public EngineTraits Traits => _job.Traits;

        public int Slots => _job.Slots;

        public IFileStore Store => this;

        public string Location => _job.Store.Location;

        public async Task<IEngineJob> OpenAsync(ExecutionRequest job, Action<WorkerEvent> events, CancellationToken cancel)
        {
            _job = await simulated.OpenAsync(job, events, cancel);
            return this;
        }

        public Task<IReadOnlyList<TaskReport>> RunAsync(Step step, CancellationToken cancel) => _job.RunAsync(step, cancel);

        public Task<IReadOnlyList<TaskReport>> RereadReportsAsync(long step, CancellationToken cancel) =>
            _job.RereadReportsAsync(step, cancel);

        public Task CollectAsync(IReadOnlyList<BucketRead> buckets, Action<ReadOnlySpan<byte>> consume, CancellationToken cancel) =>
            _job.CollectAsync(buckets, consume, cancel);

        public Task BroadcastAsync(string name, string localPath, CancellationToken cancel) =>
            _job.BroadcastAsync(name, localPath, cancel);

        public void Release(long step) => _job.Release(step);

        public Task CommitAsync(Commit commit, CancellationToken cancel) => _job.CommitAsync(commit, cancel);

        public void PublishMetrics(Func<IReadOnlyList<MonitoringInfo>> metrics) => _job.PublishMetrics(metrics);

        public async ValueTask DisposeAsync()
        {
            await _job.DisposeAsync();
            test._afterEngineEnds();
        }

        public void Upload(string localPath, string name)
        {
            _job.Store.Upload(localPath, name);
            test._afterUpload(name);
        }

        public void Download(string name, string localPath) => _job.Store.Download(name, localPath);

        public void Delete(string name)
        {
            test._beforeDelete(name);
            _job.Store.Delete(name);
        }

        public IReadOnlyDictionary<string, long> List() => _job.Store.List();
    }
}
