using JobServer.Harness.Bundles;
using JobServer.Harness.Environments;
using JobServer.Model;

namespace JobServer.Harness;

/// <summary>A job's harnesses, in a group for each environment.</summary>
internal sealed class HarnessPool : IHarnessPool
{
    private readonly Lock _lock = new();
    private readonly Dictionary<string, HarnessGroup> _groups = [];
    private readonly JobContext _job;
    private readonly ProgramCatalog _programs;
    private Task? _disposal;

    public HarnessPool(JobContext job)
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
                _groups[environmentId] = group = new HarnessGroup(_job, _programs, Launcher.Choices(_job, environmentId, environment));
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
