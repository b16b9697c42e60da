using JobServer.Harness.Bundles;
using JobServer.Harness.Environments;
using JobServer.Model;

namespace JobServer.Harness;

/// <summary>A job's harnesses in one worker, with a <see cref="HarnessGroup"/> for each environment. Any thread may call it.</summary>
internal sealed class HarnessPool : IHarnessPool
{
    private const int MaxInitialHarnesses = 4;

    private readonly Lock _lock = new();
    private readonly Dictionary<string, HarnessGroup> _groups = [];
    private readonly HarnessContext _job;
    private readonly DescriptorCatalog _descriptors;
    private readonly EnvironmentHistory _history;
    private Task? _disposal;

    public HarnessPool(HarnessContext job, EnvironmentHistory history)
    {
        _job = job;
        _history = history;
        _descriptors = new DescriptorCatalog(job);
        job.Registry.AddPool(this);
    }

    public IHarnessLease Lease(string environmentId, CancellationToken cancel) => GroupOf(environmentId).Lease(cancel);

    public ValueTask DisposeAsync()
    {
        lock (_lock)
        {
            _disposal ??= Task.Run(StopAsync);
            return new ValueTask(_disposal);
        }
    }

    private HarnessGroup GroupOf(string environmentId)
    {
        lock (_lock)
        {
            if (_disposal is not null)
            {
                throw SdkHarness.JobEnded();
            }

            if (!_groups.TryGetValue(environmentId, out var group))
            {
                group = CreateGroup(environmentId);
                _groups[environmentId] = group;
            }

            return group;
        }
    }

    private HarnessGroup CreateGroup(string environmentId)
    {
        var environment = _job.Spec.Plan?.Environments.GetValueOrDefault(environmentId);
        if (environment is null)
        {
            throw FailureException.Fatal($"The pipeline has no environment '{environmentId}'.");
        }

        var launchers = HarnessLauncher.ForAlternatives(_job, environmentId, environment);
        return new HarnessGroup(_job, environmentId, _history, _descriptors, launchers, InitialHarnesses(environmentId));
    }

    /// <summary>A harness takes seconds to start. A splittable DoFn will soon keep several busy, so they are started together.</summary>
    private int InitialHarnesses(string environmentId)
    {
        var hasSplittableDoFn = _job.Spec.Plan.Stages.Any(
            stage => stage.Splittable is not null && stage.BundleDescriptor.EnvironmentId == environmentId);
        return hasSplittableDoFn ? Math.Min(_job.Slots, MaxInitialHarnesses) : 1;
    }

    private async Task StopAsync()
    {
        try
        {
            // No group is added once disposal has begun, so this needs no lock.
            await Task.WhenAll(_groups.Values.Select(group => group.StopAsync()));
        }
        finally
        {
            _descriptors.Dispose();
            _job.Registry.RemovePool(this);
        }
    }
}
