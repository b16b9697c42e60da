using JobServer.Testing;

namespace JobServer.Tests.EndToEnd;

[Collection(nameof(OnEmbedded))]
public sealed class PythonBasicsOnEmbedded(EmbeddedServer server) : PythonBasicsTests(server);

[Collection(nameof(OnSpark))]
public sealed class PythonBasicsOnSpark(SparkServer server) : PythonBasicsTests(server);

/// <summary>Runs each test of <c>tests/pipelines/basics.py</c>.</summary>
public abstract class PythonBasicsTests(SharedServer server) : EngineTests(server)
{
    [SkippableTheory]
    [MemberData(nameof(PythonSdk.Tests), "basics", MemberType = typeof(PythonSdk))]
    public Task Passes(string test) => PythonSdk.RunAsync(Server, "basics", test);
}
