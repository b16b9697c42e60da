using JobServer.Harness.Bundles;
using JobServer.Harness.Environments;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Protocol;

namespace JobServer.Harness;

/// <summary>
/// The harnesses of one environment. It decides when to start one, which to lease, and when an idle one stops. Any thread may call it.
/// </summary>
/// <remarks>
/// A harness that fails to start fails no lease while another is alive or still starting. <see cref="StartRetries"/> says when the next
/// is started, and when the leases that wait for it give up.
/// </remarks>
/// <param name="launchers">The alternatives of the environment, best first. The first whose harness connects is kept.</param>
/// <param name="initialHarnesses">How many harnesses to start for the first lease.</param>
internal sealed class HarnessGroup(
    HarnessContext job,
    string environmentId,
    EnvironmentHistory history,
    DescriptorCatalog descriptors,
    IReadOnlyList<HarnessLauncher> launchers,
    int initialHarnesses)
{
    /// <summary>Guards every field here and in the members. It is pulsed whenever a waiting lease may be able to go on.</summary>
    private readonly object _lock = new();
    private readonly List<GroupMember> _members = [];
    private readonly List<string> _failuresOfEarlierLaunchers = [];
    private readonly StartRetries _retries = new(job.Time);
    private int _launcherIndex;
    private int _waitingLeases;
    private bool _anyHasConnected;
    private bool _stopped;
    private FailureException? _lastStartFailure;
    private ITimer? _wakeTimer;

    private HarnessLauncher Launcher => launchers[_launcherIndex];

    private bool HasEverWorked => _anyHasConnected || history.HasConnectedElsewhere(environmentId);

    /// <inheritdoc cref="IHarnessPool.Lease"/>
    public IHarnessLease Lease(CancellationToken cancel)
    {
        using var wakeOnCancel = cancel.Register(WakeWaitingLeases);
        lock (_lock)
        {
            _waitingLeases++;
            try
            {
                var member = WaitForMember(cancel);
                member.Leases++;
                return new HarnessLease(this, member, descriptors);
            }
            finally
            {
                _waitingLeases--;
            }
        }
    }

    public async Task StopAsync()
    {
        GroupMember[] members;
        lock (_lock)
        {
            _stopped = true;
            _wakeTimer?.Dispose();
            members = [.. _members];
            Monitor.PulseAll(_lock);
        }

        foreach (var member in members)
        {
            member.Harness.Stop();
        }

        await Task.WhenAll(members.Select(member => member.Lifetime));
        await Task.WhenAll(launchers.Select(launcher => launcher.DisposeAsync().AsTask()));
    }

    public void EndLease(GroupMember member)
    {
        lock (_lock)
        {
            member.Leases--;
            OnUseChanged(member);
        }
    }

    /// <summary>Keeps the harness from expiring while one of its bundles waits to be finalized.</summary>
    /// <returns>The action that releases the hold. Only its first call counts.</returns>
    public Action AddFinalizationHold(GroupMember member)
    {
        var hold = new object();
        lock (_lock)
        {
            member.FinalizationHolds.Add(hold);
            OnUseChanged(member);
        }

        return () => ReleaseFinalizationHold(member, hold);
    }

    /// <summary>The caller holds the lock. It gets whichever harness is free first, even one started for another caller.</summary>
    private GroupMember WaitForMember(CancellationToken cancel)
    {
        // A start that failed before this lease was asked for does not fail it.
        var earlierFailure = _lastStartFailure;
        while (true)
        {
            cancel.ThrowIfCancellationRequested();
            if (_stopped)
            {
                throw SdkHarness.JobEnded();
            }

            if (_lastStartFailure is { } failure && failure != earlierFailure)
            {
                throw new FailureException(failure.Failure, failure);
            }

            if (PickOrStart() is { } member)
            {
                return member;
            }

            Monitor.Wait(_lock);
        }
    }

    /// <summary>Prefers a free harness, then a new one, and shares a busy one only when no new one is to be expected soon.</summary>
    /// <returns>Null if the caller must wait.</returns>
    private GroupMember? PickOrStart()
    {
        var ready = _members.FindAll(member => member.IsUsable);
        var leastBusy = ready.MinBy(member => (member.Leases, member.Harness.OpenBundles));
        if (leastBusy is { Leases: 0 })
        {
            return leastBusy;
        }

        StartMore(ready.Count);
        if (leastBusy is null)
        {
            return null;
        }

        var newest = _members.FindLast(member => member is { State: MemberState.Starting, FollowsFailure: false });
        var patience = newest is null ? TimeSpan.Zero : _retries.TimeUntilOverdue(newest.StartedAt);
        if (patience <= TimeSpan.Zero)
        {
            return leastBusy;
        }

        WakeAfter(patience);
        return null;
    }

    private void StartMore(int ready)
    {
        var starting = _members.Count(member => member.State == MemberState.Starting);
        var demand = _anyHasConnected ? _waitingLeases : Math.Max(_waitingLeases, initialHarnesses);
        var wanted = Math.Min(demand, Launcher.MaxHarnesses - ready);
        if (_retries.LastStartFailed)
        {
            // One harness at a time is enough to learn whether the launcher works again.
            var delay = _retries.TimeUntilNextStart(HasEverWorked, canShare: ready > 0);
            wanted = Math.Min(wanted, delay > TimeSpan.Zero ? 0 : 1);
            if (delay > TimeSpan.Zero && ready == 0)
            {
                WakeAfter(delay);
            }
        }

        for (var i = starting; i < wanted; i++)
        {
            var member = new GroupMember(new SdkHarness(job, Launcher), job.Time.GetTimestamp(), _retries.LastStartFailed);
            _members.Add(member);
            member.Lifetime = Task.Run(() => RunMemberAsync(member));
        }
    }

    private async Task RunMemberAsync(GroupMember member)
    {
        var harness = member.Harness;
        try
        {
            await harness.StartAsync();
            OnConnected(member);
        }
        catch (FailureException e)
        {
            OnFailedToStart(member, e);
        }
        catch (Exception e)
        {
            var message = $"The SDK harness ({harness.Launcher.Description}) could not start: {e.Message}";
            OnFailedToStart(member, FailureException.Fatal(message, e));
        }

        await harness.RunToEndAsync();
        lock (_lock)
        {
            member.IdleTimer?.Dispose();
            _members.Remove(member);
            Monitor.PulseAll(_lock);
        }
    }

    private void OnConnected(GroupMember member)
    {
        // The coordinator is told first, so that it knows before any task that has used the harness can end.
        history.OnConnected(environmentId);
        lock (_lock)
        {
            member.State = MemberState.Ready;
            _anyHasConnected = true;
            _retries.OnConnected(member.StartedAt);
            OnUseChanged(member);
        }
    }

    private void OnFailedToStart(GroupMember member, FailureException failure)
    {
        string? nextStep;
        lock (_lock)
        {
            member.State = MemberState.FailedToStart;
            Monitor.PulseAll(_lock);
            nextStep = _stopped ? null : DecideAfterFailure(member, failure);
        }

        if (nextStep is not null)
        {
            job.Log.Warn($"{failure.Message}\n{nextStep}");
        }
    }

    /// <returns>A sentence that tells the user what happens next, or null if the failure ends the job.</returns>
    private string? DecideAfterFailure(GroupMember failed, FailureException failure)
    {
        _retries.OnFailed();
        if (_members.Exists(member => member.IsUsable || member.State == MemberState.Starting))
        {
            return "The worker's other harnesses take its work.";
        }

        if (!_anyHasConnected && _launcherIndex < launchers.Count - 1)
        {
            _failuresOfEarlierLaunchers.Add(failure.Message);
            _launcherIndex++;
            _retries.ForgetFailures();
            return "Trying the environment's next alternative.";
        }

        if (_retries.TryTakeRetry(failed.StartedAt))
        {
            return "Another is started when a task needs it.";
        }

        var kind = HasEverWorked && Launcher.MayRecover ? Failure.Types.Kind.Lost : Failure.Types.Kind.Fatal;
        _lastStartFailure = new FailureException(kind, string.Join("\n\n", [.. _failuresOfEarlierLaunchers, failure.Message]), failure);
        if (!_anyHasConnected)
        {
            // A better alternative may work again by the time of the next lease.
            _launcherIndex = 0;
            _failuresOfEarlierLaunchers.Clear();
        }

        var endsJob = kind == Failure.Types.Kind.Fatal && _waitingLeases > 0;
        return endsJob ? null : "Any task that waited for it fails, and may be tried again.";
    }

    /// <summary>All the leases that wait do so for the same moment, so one timer serves them. The caller holds the lock.</summary>
    private void WakeAfter(TimeSpan delay)
    {
        _wakeTimer?.Dispose();
        _wakeTimer = job.Time.CreateTimer(_ => WakeWaitingLeases(), null, delay, Timeout.InfiniteTimeSpan);
    }

    private void WakeWaitingLeases()
    {
        lock (_lock)
        {
            Monitor.PulseAll(_lock);
        }
    }

    private void ReleaseFinalizationHold(GroupMember member, object hold)
    {
        lock (_lock)
        {
            member.FinalizationHolds.Remove(hold);
            OnUseChanged(member);
        }
    }

    /// <summary>Wakes the waiting leases, and starts the idle timeout afresh. The caller holds the lock.</summary>
    private void OnUseChanged(GroupMember member)
    {
        Monitor.PulseAll(_lock);
        member.IdleTimer?.Dispose();
        member.UseVersion++;
        if (job.IdleTimeout is { } timeout && member.IsIdle && member.Harness.IsAlive)
        {
            var version = member.UseVersion;
            member.IdleTimer = job.Time.CreateTimer(_ => Expire(member, version), null, timeout, Timeout.InfiniteTimeSpan);
        }
    }

    private void Expire(GroupMember member, long useVersion)
    {
        lock (_lock)
        {
            if (member.UseVersion != useVersion || !member.IsIdle)
            {
                return;
            }

            member.State = MemberState.Expired;
        }

        member.Harness.Stop();
    }
}
