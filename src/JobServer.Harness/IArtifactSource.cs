namespace JobServer.Harness;

/// <summary>Where a worker finds a job's staged artifacts. Each engine has its own, which any thread may call.</summary>
public interface IArtifactSource
{
    /// <returns>The local file with this content, or null if the job has no such artifact.</returns>
    string? Find(string sha256);
}
