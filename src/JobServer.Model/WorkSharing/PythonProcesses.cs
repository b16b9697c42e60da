using JobServer.Model.Environments;
using JobServer.Protocol;

namespace JobServer.Model.WorkSharing;

/// <summary>
/// Bundles in one Python process share its global interpreter lock. A second task there adds no speed, and makes a lifted
/// combiner send each key twice. The coordinator and the worker both ask this class whether that is the case.
/// </summary>
public static class PythonProcesses
{
    private const string MultiCoreCapability = "beam:protocol:multi_core_bundle_processing:v1";

    /// <summary>Whether a worker sends all the bundles of this stage to a single Python process.</summary>
    public static bool IsSingleProcess(JobSpec job, Stage stage)
    {
        if (stage.BundleDescriptor is null)
        {
            return false;
        }

        var environmentId = stage.BundleDescriptor.EnvironmentId;
        var environment = job.Plan.Environments[environmentId];
        var isPython = job.Plan.Sdks.GetValueOrDefault(environmentId) == Sdk.Python;
        if (!isPython || environment.Capabilities.Contains(MultiCoreCapability))
        {
            return false;
        }

        // A parallelism of 0 is the default: one harness from a worker pool, as LOOPBACK has, and otherwise one for each slot.
        var parallelism = job.Harness?.Parallelism ?? 0;
        return parallelism == 1 || (parallelism == 0 && environment.Urn == EnvironmentUrns.External);
    }
}
