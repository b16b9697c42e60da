using JobServer.Harness.Bundles;
using JobServer.Harness.Environments;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Protocol;
using JobServer.Protocol.Fn;

namespace JobServer.Harness;

/// <summary>
/// The harnesses of one environment. It decides when to start one, which to lease, and when an idle one stops. Any thread may call it.
/// </summary>
/// <param name="launchers">The alternatives of the environment, best first. The first whose harness connects is kept.</param>
/// <param name="initialHarnesses">How many harnesses to start for the first lease.</param>
internal sealed class HarnessGroup(
    HarnessContext job, DescriptorCatalog descriptors, IReadOnlyList<HarnessLauncher> launchers, int initialHarnesses)
{
    /// <summary>Guards every field here and in the members. It is pulsed whenever a waiting lease may be able to go on.</summary>
    private readonly object _lock = new();
    private readonly List<Member> _members = [];
    private readonly List<string> _failuresOfEarlierLaunchers = [];
    private int _launcherIndex;
    private int _waitingLeases;
    private bool _anyHasConnected;
    private bool _stopped;
    private FailureException? _lastStartFailure;

    private enum MemberState
    {
        Starting,
        FailedToStart,
        Ready,
        Expired,
    }

    private HarnessLauncher Launcher => launchers[_launcherIndex];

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
        Member[] members;
        lock (_lock)
        {
            _stopped = true;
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

    /// <summary>The caller holds the lock. It gets whichever harness is free first, even one started for another caller.</summary>
    private Member WaitForMember(CancellationToken cancel)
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

    /// <summary>Prefers a free harness, then a new one, and shares a busy one only when no more may be started.</summary>
    /// <returns>Null if the caller must wait for a harness that is starting.</returns>
    private Member? PickOrStart()
    {
        var ready = _members.FindAll(member => member.State == MemberState.Ready && member.Harness.IsAlive);
        var leastBusy = ready.MinBy(member => (member.Leases, member.Harness.OpenBundles));
        if (leastBusy is { Leases: 0 })
        {
            return leastBusy;
        }

        var starting = _members.Count(member => member.State == MemberState.Starting);
        var maxStarting = Launcher.MaxHarnesses - ready.Count;
        if (starting >= maxStarting)
        {
            return starting == 0 ? leastBusy : null;
        }

        var demand = _anyHasConnected ? _waitingLeases : Math.Max(_waitingLeases, initialHarnesses);
        var toStart = Math.Min(demand, maxStarting) - starting;
        for (var i = 0; i < toStart; i++)
        {
            var member = new Member(new SdkHarness(job, Launcher));
            _members.Add(member);
            member.Lifetime = Task.Run(() => RunMemberAsync(member));
        }

        return null;
    }

    private async Task RunMemberAsync(Member member)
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

    private void OnConnected(Member member)
    {
        lock (_lock)
        {
            member.State = MemberState.Ready;
            _anyHasConnected = true;
            OnUseChanged(member);
        }
    }

    /// <summary>Moves on to the next launcher if there is one and this one has never worked. Otherwise fails the waiting leases.</summary>
    private void OnFailedToStart(Member member, FailureException failure)
    {
        lock (_lock)
        {
            member.State = MemberState.FailedToStart;
            Monitor.PulseAll(_lock);

            // Another harness of the same launcher may have failed first, and moved the group on.
            if (_stopped || member.Harness.Launcher != Launcher)
            {
                return;
            }

            if (_anyHasConnected || _launcherIndex == launchers.Count - 1)
            {
                var message = string.Join("\n\n", [.. _failuresOfEarlierLaunchers, failure.Message]);
                _lastStartFailure = FailureException.Fatal(message, failure);
                return;
            }

            _failuresOfEarlierLaunchers.Add(failure.Message);
            _launcherIndex++;
        }

        job.Log.Warn($"{failure.Message}\nTrying the environment's next alternative.");
    }

    private void WakeWaitingLeases()
    {
        lock (_lock)
        {
            Monitor.PulseAll(_lock);
        }
    }

    private void EndLease(Member member)
    {
        lock (_lock)
        {
            member.Leases--;
            OnUseChanged(member);
        }
    }

    /// <summary>Keeps the harness from expiring while one of its bundles waits to be finalized.</summary>
    /// <returns>The action that releases the hold. Only its first call counts.</returns>
    private Action AddFinalizationHold(Member member)
    {
        var hold = new object();
        lock (_lock)
        {
            member.FinalizationHolds.Add(hold);
            OnUseChanged(member);
        }

        return () => ReleaseFinalizationHold(member, hold);
    }

    private void ReleaseFinalizationHold(Member member, object hold)
    {
        lock (_lock)
        {
            member.FinalizationHolds.Remove(hold);
            OnUseChanged(member);
        }
    }

    /// <summary>Wakes the waiting leases, and starts the idle timeout afresh. The caller holds the lock.</summary>
    private void OnUseChanged(Member member)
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

    private void Expire(Member member, long useVersion)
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

    /// <summary>A harness, and what the group knows about its use.</summary>
    private sealed class Member(SdkHarness harness)
    {
        public SdkHarness Harness { get; } = harness;

        /// <summary>Completes when the harness has ended and been cleaned up.</summary>
        public Task Lifetime { get; set; } = Task.CompletedTask;

        public MemberState State { get; set; } = MemberState.Starting;

        public int Leases { get; set; }

        public HashSet<object> FinalizationHolds { get; } = [];

        /// <summary>Lets an idle timer that fires although it has just been disposed see that it is out of date.</summary>
        public long UseVersion { get; set; }

        public ITimer? IdleTimer { get; set; }

        public bool IsIdle => Leases == 0 && FinalizationHolds.Count == 0;
    }

    private sealed class HarnessLease(HarnessGroup group, Member member, DescriptorCatalog descriptors) : IHarnessLease
    {
        private bool _disposed;

        public long MaxBundleBytes => member.Harness.Launcher.Sdk == Sdk.TypeScript ? DataSender.MaxTypeScriptBundleBytes : long.MaxValue;

        public bool IsAlive => member.Harness.IsAlive;

        public IRemoteBundle StartBundle(
            BundleDescriptor descriptor,
            IReadOnlyList<ProcessBundleRequest.Types.CacheToken> cacheTokens,
            IHarnessRequestHandler handler,
            CancellationToken cancel)
        {
            ObjectDisposedException.ThrowIf(_disposed, this);
            cancel.ThrowIfCancellationRequested();
            var published = descriptors.Publish(descriptor, member.Harness.Launcher.Address);
            var bundle = new RemoteBundle(member.Harness, published, handler, () => group.AddFinalizationHold(member));
            bundle.Start(cacheTokens, cancel);
            return bundle;
        }

        public void Dispose()
        {
            var wasDisposed = Interlocked.Exchange(ref _disposed, true);
            if (!wasDisposed)
            {
                group.EndLease(member);
            }
        }
    }
}
