namespace JobServer.Harness.Environments;

/// <summary>The environment variables of the worker that mean the same here as in Beam's own runners.</summary>
internal static class BeamVariables
{
    /// <summary>Is "1" if the worker itself runs in a container of Docker Desktop, which publishes only ports 8100 to 8200.</summary>
    public const string DockerMacContainer = "DOCKER_MAC_CONTAINER";

    /// <summary>Is set, to any value, if the external worker pool runs in Docker Desktop's virtual machine.</summary>
    public const string WorkerPoolInDockerVm = "BEAM_WORKER_POOL_IN_DOCKER_VM";
}
