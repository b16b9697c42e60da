using JobServer.Testing;

namespace JobServer.Tests.EndToEnd;

[Collection(nameof(OnEmbedded))]
public sealed class PythonResumingOnEmbedded(EmbeddedServer server) : PythonResumingTests(server);

[Collection(nameof(OnSpark))]
public sealed class PythonResumingOnSpark(SparkServer server) : PythonResumingTests(server);

/// <summary>Runs each test of <c>tests/pipelines/resuming.py</c>.</summary>
public abstract class PythonResumingTests(SharedServer server) : EngineTests(server)
{
    [SkippableTheory]
    [MemberData(nameof(PythonSdk.Tests), "resuming", MemberType = typeof(PythonSdk))]
    public Task Passes(string test) => PythonSdk.RunAsync(Server, "resuming", test);
}
