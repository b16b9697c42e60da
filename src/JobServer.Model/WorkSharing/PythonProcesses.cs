using JobServer.Model.Environments;
using JobServer.Protocol;

namespace JobServer.Model.WorkSharing;

/// <summary>Bundles in one Python process share its global interpreter lock, so a second task there adds no speed.</summary>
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

        var id = stage.BundleDescriptor.EnvironmentId;
        var environment = job.Plan.Environments[id];
        if (job.Plan.Sdks.GetValueOrDefault(id) != Sdk.Python || environment.Capabilities.Contains(MultiCoreCapability))
        {
            return false;
        }

        // By default a worker pool, LOOPBACK's included, is asked for one harness.
        var parallelism = job.Harness?.Parallelism ?? 0;
        return parallelism == 1 || (parallelism == 0 && environment.Urn == EnvironmentUrns.External);
    }
}
