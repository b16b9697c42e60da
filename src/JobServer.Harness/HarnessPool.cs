using JobServer.Harness.Bundles;
using JobServer.Harness.Environments;
using JobServer.Model;

namespace JobServer.Harness;

/// <summary>A job's harnesses, in a group for each environment.</summary>
internal sealed class HarnessPool : IHarnessPool
{
    private const int MaxStartedAhead = 4;

    private readonly Lock _lock = new();
    private readonly Dictionary<string, HarnessGroup> _groups = [];
    private readonly HarnessContext _job;
    private readonly ProgramCatalog _programs;
    private Task? _disposal;

    public HarnessPool(HarnessContext job)
    {
        _job = job;
        _programs = new ProgramCatalog(job);
        job.Registry.Pools[this] = true;
    }

    public IHarness Lease(string environmentId, CancellationToken cancel)
    {
        HarnessGroup? group;
        lock (_lock)
        {
            if (_disposal is not null)
            {
                throw SdkHarness.JobEnded();
            }

            if (!_groups.TryGetValue(environmentId, out group))
            {
                var environment = _job.Spec.Plan?.Environments.GetValueOrDefault(environmentId)
                    ?? throw FailureException.Fatal($"The pipeline has no environment '{environmentId}'.");
                _groups[environmentId] = group = new HarnessGroup(_job, _programs, Launcher.Choices(_job, environmentId, environment), FirstHarnesses(environmentId));
            }
        }

        return group.Lease(cancel);
    }

    public ValueTask DisposeAsync()
    {
        lock (_lock)
        {
            return new ValueTask(_disposal ??= Task.Run(StopAsync));
        }
    }

    /// <summary>A harness takes seconds to start. A splittable DoFn will soon want several, so they need not start one after the other.</summary>
    private int FirstHarnesses(string environmentId) =>
        _job.Spec.Plan.Stages.Any(stage => stage.Splittable is not null && stage.BundleDescriptor.EnvironmentId == environmentId) ? Math.Min(_job.Slots, MaxStartedAhead) : 1;

    private async Task StopAsync()
    {
        try
        {
            await Task.WhenAll(_groups.Values.Select(group => group.StopAsync()));
        }
        finally
        {
            _programs.Dispose();
            _job.Registry.Pools.TryRemove(this, out _);
        }
    }
}
