using JobServer.Harness.Bundles;
using JobServer.Harness.Environments;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Protocol;
using JobServer.Protocol.Fn;
using Severity = JobServer.Protocol.Fn.LogEntry.Types.Severity.Types.Enum;

namespace JobServer.Harness;

/// <summary>
/// The harnesses of one environment: when to start one, which to lend, and when an idle one stops.
/// An any-of environment has several choices, and the first that starts is kept.
/// </summary>
/// <param name="first">How many to start for the first lease.</param>
internal sealed class HarnessGroup(HarnessContext job, ProgramCatalog programs, IReadOnlyList<Launcher> choices, int first)
{
    private readonly object _lock = new();
    private readonly List<Member> _members = [];
    private readonly List<string> _rejections = [];
    private int _choice;
    private int _waiting;
    private bool _proven;
    private bool _stopped;
    private FailureException? _startFailure;

    public IHarness Lease(CancellationToken cancel)
    {
        using var waking = cancel.Register(Wake);
        lock (_lock)
        {
            var earlierFailure = _startFailure;
            _waiting++;
            try
            {
                while (true)
                {
                    cancel.ThrowIfCancellationRequested();
                    if (_stopped)
                    {
                        throw SdkHarness.JobEnded();
                    }

                    if (_startFailure != earlierFailure)
                    {
                        throw new FailureException(_startFailure!.Failure, _startFailure);
                    }

                    if (Pick() is { } member)
                    {
                        member.Loans++;
                        return new Loan(this, member, programs);
                    }

                    Monitor.Wait(_lock);
                }
            }
            finally
            {
                _waiting--;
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

        await Task.WhenAll(members.Select(member => member.Life));
        await Task.WhenAll(choices.Select(choice => choice.DisposeAsync().AsTask()));
    }

    /// <summary>A waiter takes whichever harness is free first, which need not be the one started for it.</summary>
    private Member? Pick()
    {
        var ready = _members.Where(member => member.Ready && !member.Expired && member.Harness.IsAlive).ToList();
        var best = ready.MinBy(member => (member.Loans, member.Harness.OpenBundles));
        if (best is { Loans: 0 })
        {
            return best;
        }

        var starting = _members.Count(member => member.Starting);
        if (ready.Count + starting >= choices[_choice].MaxHarnesses)
        {
            return starting == 0 ? best : null;
        }

        var wanted = Math.Min(_proven ? _waiting : Math.Max(_waiting, first), choices[_choice].MaxHarnesses - ready.Count);
        for (; starting < wanted; starting++)
        {
            var member = new Member(new SdkHarness(job, choices[_choice]));
            _members.Add(member);
            member.Life = Task.Run(() => LiveAsync(member));
        }

        return null;
    }

    private async Task LiveAsync(Member member)
    {
        var harness = member.Harness;
        try
        {
            await harness.StartAsync();
            lock (_lock)
            {
                (member.Starting, member.Ready, _proven) = (false, true, true);
                Changed(member);
            }
        }
        catch (Exception e)
        {
            FailedToStart(member, e as FailureException ?? FailureException.Fatal($"The SDK harness ({harness.Launcher.Description}) could not start: {e.Message}", e));
        }

        await harness.RunToEndAsync();
        lock (_lock)
        {
            member.Idle?.Dispose();
            _members.Remove(member);
            Monitor.PulseAll(_lock);
        }
    }

    private void FailedToStart(Member member, FailureException failure)
    {
        var fallsBack = false;
        lock (_lock)
        {
            member.Starting = false;
            if (!_stopped && member.Harness.Launcher == choices[_choice])
            {
                fallsBack = !_proven && _choice + 1 < choices.Count;
                if (fallsBack)
                {
                    _rejections.Add(failure.Message);
                    _choice++;
                }
                else
                {
                    _startFailure = FailureException.Fatal(string.Join("\n\n", [.. _rejections, failure.Message]), failure);
                }
            }

            Monitor.PulseAll(_lock);
        }

        if (fallsBack)
        {
            job.Log.Warn($"{failure.Message}\nTrying the environment's next alternative.");
        }
    }

    private void Wake()
    {
        lock (_lock)
        {
            Monitor.PulseAll(_lock);
        }
    }

    private void Release(Member member, int loans, int finalizations)
    {
        lock (_lock)
        {
            member.Loans -= loans;
            member.Finalizations -= finalizations;
            Changed(member);
        }
    }

    private void Changed(Member member)
    {
        Monitor.PulseAll(_lock);
        member.Idle?.Dispose();
        var change = ++member.Changes;
        if (job.Settings.IdleMillis > 0 && member.IsIdle && member.Harness.IsAlive)
        {
            member.Idle = job.Time.CreateTimer(_ => Expire(member, change), null, HarnessContext.Span(job.Settings.IdleMillis), Timeout.InfiniteTimeSpan);
        }
    }

    private void Expire(Member member, long change)
    {
        lock (_lock)
        {
            if (member.Changes != change || !member.IsIdle)
            {
                return;
            }

            member.Expired = true;
        }

        member.Harness.Stop();
    }

    /// <summary>Keeps the harness from expiring until the returned action has run.</summary>
    private Action HoldForFinalization(Member member)
    {
        Release(member, 0, -1);
        var done = 0;
        return () => Release(member, 0, Interlocked.Exchange(ref done, 1) == 0 ? 1 : 0);
    }

    private sealed class Member(SdkHarness harness)
    {
        public SdkHarness Harness { get; } = harness;

        public Task Life { get; set; } = Task.CompletedTask;

        public bool Starting { get; set; } = true;

        public bool Ready { get; set; }

        public bool Expired { get; set; }

        public int Loans { get; set; }

        public int Finalizations { get; set; }

        public long Changes { get; set; }

        public ITimer? Idle { get; set; }

        public bool IsIdle => Loans == 0 && Finalizations == 0;
    }

    private sealed class Loan(HarnessGroup group, Member member, ProgramCatalog programs) : IHarness
    {
        private int _ended;

        public long MaxBundleBytes => member.Harness.Launcher.Sdk == Sdk.TypeScript ? BundleInput.TypeScriptBundleBytes : long.MaxValue;

        public IRemoteBundle StartBundle(
            BundleDescriptor program, IReadOnlyList<ProcessBundleRequest.Types.CacheToken> cacheTokens, IHarnessRequestHandler handler, CancellationToken cancel)
        {
            ObjectDisposedException.ThrowIf(_ended != 0, this);
            cancel.ThrowIfCancellationRequested();
            var harness = member.Harness;
            var bundle = new Bundle(harness, programs.Bind(program, harness.Launcher.Address), handler, () => group.HoldForFinalization(member));
            bundle.Start(cacheTokens, cancel);
            return bundle;
        }

        public void Dispose()
        {
            if (Interlocked.Exchange(ref _ended, 1) == 0)
            {
                group.Release(member, 1, 0);
            }
        }
    }
}
