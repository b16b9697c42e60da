using JobServer.Harness.Environments;
using JobServer.Protocol;

namespace JobServer.Harness;

/// <summary>How much of a worker's processor the harnesses of an environment can use.</summary>
public static class HarnessCores
{
    /// <summary>Whether all bundles go to one Python interpreter, whose threads take turns, and each slow the others.</summary>
    public static bool AreOne(JobSpec job, string environmentId)
    {
        var (environment, most) = (job.Plan.Environments[environmentId], job.Harness?.Parallelism ?? 0);
        return job.Plan.Sdks.GetValueOrDefault(environmentId) == Sdk.Python
            && !environment.Capabilities.Contains("beam:protocol:multi_core_bundle_processing:v1")
            && (most == 1 || (most == 0 && environment.Urn == Launcher.External));
    }
}
