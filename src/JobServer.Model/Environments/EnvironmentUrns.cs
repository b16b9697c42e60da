namespace JobServer.Model.Environments;

/// <summary>The kinds of SDK environment that the server knows.</summary>
public static class EnvironmentUrns
{
    public const string AnyOf = "beam:env:anyof:v1";
    public const string Docker = "beam:env:docker:v1";
    public const string Process = "beam:env:process:v1";

    /// <summary>A worker pool. LOOPBACK is one that runs in the submitting process.</summary>
    public const string External = "beam:env:external:v1";

    public const string PythonSubprocess = "beam:env:harness_subprocess_python:v1";
}
