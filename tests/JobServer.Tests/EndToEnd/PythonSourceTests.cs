using JobServer.Testing;

namespace JobServer.Tests.EndToEnd;

[Collection(nameof(OnEmbedded))]
public sealed class PythonSourcesOnEmbedded(EmbeddedServer server) : PythonSourceTests(server);

[Collection(nameof(OnSpark))]
public sealed class PythonSourcesOnSpark(SparkServer server) : PythonSourceTests(server);

/// <summary>Runs each test of <c>tests/pipelines/sources.py</c>.</summary>
public abstract class PythonSourceTests(SharedServer server) : EngineTests(server)
{
    [SkippableTheory]
    [MemberData(nameof(PythonSdk.Tests), "sources", MemberType = typeof(PythonSdk))]
    public Task Passes(string test) => PythonSdk.RunAsync(Server, "sources", test);
}
