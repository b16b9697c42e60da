using JobServer.Model;
using JobServer.Model.Triggers;
using JobServer.Model.WorkSharing;
using JobServer.Protocol;
using JobServer.Worker.Bundles;
using JobServer.Worker.Bundles.Caps;
using JobServer.Worker.Files;
using JobServer.Worker.Groups;
using JobServer.Worker.SideInputs;
using JobServer.Worker.Sources;
using JobServer.Worker.State;
using Kind = JobServer.Protocol.Stage.Types.Kind;

namespace JobServer.Worker.Tasks;

/// <summary>
/// One attempt at one task. It builds the parts that the stage's kind needs, runs them on the caller's thread, and turns the
/// outcome into a report or a failure. No part refers back to it.
/// </summary>
/// <remarks>
/// An element takes this path through a task:
/// <code>
/// TaskInput -> PushbackFilter -> ElementBundler -> (SDK harness) -> HarnessRequestRouter -> TaskOutput
/// </code>
/// <see cref="ElementsTask"/>, <see cref="SplittableTask"/>, <see cref="StatefulTask"/> or <see cref="GroupsTask"/> moves it
/// from the input to the bundler. The last of these first groups the input, and filters the panes that it makes.
/// A <see cref="SourceTask"/> gets most of its output from readers, whose bundles run outside any task.
/// </remarks>
internal sealed class Attempt : IDisposable
{
    private readonly TaskDefinition _task;
    private readonly ITaskHost _host;
    private readonly SharedResources _shared;
    private readonly ReaderRegistry _readers;
    private readonly TaskMemory _memory;
    private readonly CancellationToken _cancel;
    private readonly TaskReport _report;
    private readonly DropCounters _drops = new();
    private readonly AttemptReporter _reporter;
    private readonly WorkSharingPolicy _policy;
    private readonly TaskFiles _files;
    private readonly StoredGroups _storedGroups;
    private readonly HarnessLeases _harnesses;
    private readonly TaskInput _input;
    private readonly TaskOutput _output;

    public Attempt(
        TaskDefinition task, ITaskHost host, SharedResources shared, ReaderRegistry readers, TaskMemory memory, CancellationToken cancel)
    {
        _task = task;
        _host = host;
        _shared = shared;
        _readers = readers;
        _memory = memory;
        _cancel = cancel;
        _report = new TaskReport { Index = task.Spec.Index, Attempt = Guid.NewGuid().ToString("N") };
        _reporter = new AttemptReporter(task, _report, _drops, shared.Events);
        _policy = new WorkSharingPolicy(task.Job, task.Stage, task.Spec);
        _files = new TaskFiles(shared.Files, shared.Scratch, host);
        _storedGroups = new StoredGroups(_files, _report);
        _harnesses = new HarnessLeases(shared.Harnesses, cancel);
        _input = new TaskInput(task, host, cancel);
        _output = new TaskOutput(task, host, memory.ForOutput, shared.RestrictionChannels);
    }

    /// <inheritdoc cref="AttemptReporter.Finalizers"/>
    public IReadOnlyList<BundleFinalizer> Finalizers => _reporter.Finalizers;

    public string Id => _report.Attempt;

    /// <inheritdoc cref="TaskFiles.Uploaded"/>
    public IReadOnlyList<string> UploadedFiles => _files.Uploaded;

    /// <exception cref="FailureException">The attempt failed.</exception>
    public TaskReport Run()
    {
        var started = _shared.Time.GetTimestamp();
        try
        {
            Process();
        }
        catch (Exception e)
        {
            _reporter.Abort(wasCancelled: _cancel.IsCancellationRequested);
            _cancel.ThrowIfCancellationRequested();

            // Input that mixes two attempts of an earlier task can make sound code fail, and is then the real fault.
            var mayBeDueToInput = e is FailureException { Failure.Kind: Failure.Types.Kind.UserCode } && _task.Spec.Checksums;
            if (mayBeDueToInput && ReportOfChangedInput() is { } changedInput)
            {
                return changedInput;
            }

            throw FailureWording.Explain(_files.Diagnose(e), _task.Stage, _task.Plan);
        }

        _reporter.Complete(_shared.Time.GetElapsedTime(started));
        return ReportOfChangedInput() ?? _report;
    }

    public void Dispose()
    {
        _input.Dispose();
        _output.Dispose();
        _harnesses.Dispose();
    }

    /// <summary>If the input was not what its producers reported, a report that names their steps and has nothing else.</summary>
    private TaskReport? ReportOfChangedInput()
    {
        var steps = _input.FindChangedSteps();
        if (steps.Count == 0)
        {
            return null;
        }

        return new TaskReport { Index = _report.Index, Attempt = _report.Attempt, ChangedSteps = { steps } };
    }

    private void Process()
    {
        if (_task.Spec.MergePushedBack)
        {
            PushbackMerger.Run(_task, _files, _report);
            return;
        }

        var sideInputs = OpenSideInput.OpenAll(_task, _files);
        var sideInputReader = new SideInputReader(_task, sideInputs);
        var readiness = new SideInputReadiness(_task, sideInputs, _harnesses);
        using var pushback = new PushbackWriter(_task.Coder, _files, _report);
        using var filter = new PushbackFilter(_task, readiness, new PushbackReader(_task.Spec, _files), pushback, _drops);
        switch (_task.Stage.Kind)
        {
            case Kind.Stateful:
                RunStateful(sideInputReader, filter);
                break;
            case Kind.Splittable:
                RunSplittable(sideInputReader, filter);
                break;
            case Kind.Groups:
                RunGroups(sideInputReader, filter);
                break;
            default:
                RunElements(sideInputReader, filter);
                break;
        }

        pushback.Save();
        _report.Buckets.Add(_output.Finish());
    }

    private void RunElements(SideInputReader sideInputs, PushbackFilter filter)
    {
        using var bundler = CreateBundler(new HarnessRequestRouter(_output, sideInputs, _storedGroups));
        new ElementsTask(_task.Spec, _input, filter, bundler).Run();
    }

    private void RunSplittable(SideInputReader sideInputs, PushbackFilter filter)
    {
        var router = new HarnessRequestRouter(_output, sideInputs, _storedGroups);
        using var bundler = CreateBundler(router);
        if (_policy.Checkpoint is not null)
        {
            new SourceTask(_task, _input, filter, bundler, _reporter, ReadSideBySide).Run();
            return;
        }

        // A drain truncates what is left of each restriction once its reader has stopped.
        IReadOnlyList<Residual> residuals = _task.Spec.Residuals;
        if (_task.Spec.Draining)
        {
            residuals = ReadSideBySide(residuals);
        }

        using var splittable = new SplittableTask(_task, _input, filter, bundler, _harnesses, router);
        splittable.Run(residuals);
    }

    /// <returns>What is left of the restrictions.</returns>
    private List<Residual> ReadSideBySide(IReadOnlyList<Residual> restrictions)
    {
        var request = ReadRequest.For(_task, _policy, _files, restrictions.Count);
        return new ReaderRound(_readers, _output, _reporter, _cancel).Run(restrictions, request);
    }

    private void RunGroups(SideInputReader sideInputs, PushbackFilter filter)
    {
        var pagedGroups = new PagedGroups();
        var router = new HarnessRequestRouter(_output, sideInputs, _storedGroups, pagedGroups);
        using var bundler = CreateBundler(router);
        using var emptyPaneBundler = CreateBundler(router, _task.Stage.Grouping?.Combining?.EmptyPanes);

        // Panes that were pushed back or handed off are already grouped.
        new ElementsTask(_task.Spec, _input, filter, bundler).WriteElementsOfSpec();

        var rules = new PaneRules(_task.Stage.Windowing);
        var merger = new WindowMerger(_task, _harnesses);
        using var panes = new PaneWriter(_task, filter, bundler, pagedGroups, _storedGroups, _shared.Scratch, _cancel);
        using var state = new KeyedState(_task.Spec, _files, _memory.ForWindowState, _report);
        using var emptyPanes = new EmptyPaneWriter(_task, panes, bundler, emptyPaneBundler);
        var evaluator = new WindowEvaluator(_task, rules, new WindowCombiner(_task, _harnesses, _reporter), panes, emptyPanes);
        using var triggered = new TriggeredGrouping(_task, rules, merger, evaluator, _drops, _cancel);
        var singlePane = new SinglePaneGrouping(_task, rules, panes);
        var groups = new GroupsTask(_task, _input, state, singlePane, triggered, panes, bundler);
        var spilledBytes = groups.Run(_memory, _shared.Scratch);
        _report.SpilledBytes += spilledBytes;
    }

    private void RunStateful(SideInputReader sideInputs, PushbackFilter filter)
    {
        using var state = new KeyedState(_task.Spec, _files, _memory.ForUserState, _report);
        using var userState = new UserState(_task, state, cacheToken: _report.Attempt);
        using var timers = new UserTimers(_task, state);

        // The bundler is declared after the state, and so is disposed first. That cuts the harness off before the state goes.
        var router = new HarnessRequestRouter(_output, sideInputs, _storedGroups, userState: userState, timers: timers);
        using var bundler = CreateBundler(router);

        var loopLimit = new TimerLoopLimit(_task, timers, _drops, _shared.Warnings);
        using var expiration = new WindowExpiration(_task, timers, _drops);
        using var timerRunner = new TimerRunner(_task, state, timers, expiration, loopLimit, bundler, _cancel);
        using var stateful = new StatefulTask(_task, _input, filter, bundler, state, expiration, timerRunner, _drops);
        stateful.Run();
    }

    /// <param name="descriptor">What its bundles run, if that is not the stage's own descriptor.</param>
    private ElementBundler CreateBundler(HarnessRequestRouter router, BundleDescriptor? descriptor = null)
    {
        var forCaps = new CapResources(_host, _reporter, _shared.Scratch, _memory.ForSorting(storesWindows: false), _shared.Time, _cancel);
        return new(_task, _policy, _harnesses, _output, forCaps, inputWatermark => StartBundle(router, descriptor, inputWatermark));
    }

    private OpenBundle StartBundle(HarnessRequestRouter router, BundleDescriptor? descriptor, long? inputWatermark)
    {
        var remote = _harnesses.StartBundle(descriptor ?? _task.Stage.BundleDescriptor, router.CacheTokens(), router);
        var input = new RetainedInput(_task, _policy, inputWatermark);
        var progress = new ProgressPoller(remote, _task.Stage, _policy, _reporter, _shared.Time);
        var stalls = new StallDetector(_task, progress, _output, _shared.Log);
        var splitter = new WorkSplitter(remote, input, progress, _policy, _host, _reporter);
        var monitor = new ProgressMonitor(input, progress, stalls, splitter, _shared.Time);
        return new OpenBundle(remote, input, monitor, _reporter, _cancel);
    }
}
