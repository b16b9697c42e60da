using Google.Protobuf.WellKnownTypes;
using JobServer.Protocol.Pipelines;

namespace JobServer.Spark.Jars;

/// <summary>A pipeline packed with all that runs it.</summary>
public static class JobJar
{
    /// <summary>Does what the <c>output_executable_path</c> option asks. The caller then reports DONE, and runs nothing.</summary>
    /// <param name="pipeline">As staged: each dependency is a file artifact whose sha256 is a key of <paramref name="artifacts"/>.</param>
    /// <param name="artifacts">The local file of each artifact, by SHA-256.</param>
    /// <exception cref="Model.FailureException">The jar cannot be written.</exception>
    public static void Write(string path, string jobName, Pipeline pipeline, Struct options, IReadOnlyDictionary<string, string> artifacts) =>
        throw Model.FailureException.Fatal(BridgeClasses.Missing);
}
