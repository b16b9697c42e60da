using JobServer.Testing;

namespace JobServer.Tests.EndToEnd;

[Collection(nameof(OnEmbedded))]
public sealed class PythonStoredStateOnEmbedded(EmbeddedServer server) : PythonStoredStateTests(server);

[Collection(nameof(OnSpark))]
public sealed class PythonStoredStateOnSpark(SparkServer server) : PythonStoredStateTests(server);

/// <summary>Runs each test of <c>tests/pipelines/stored_state.py</c>.</summary>
public abstract class PythonStoredStateTests(SharedServer server) : EngineTests(server)
{
    [SkippableTheory]
    [MemberData(nameof(PythonSdk.Tests), "stored_state", MemberType = typeof(PythonSdk))]
    public Task Passes(string test) => PythonSdk.RunAsync(Server, "stored_state", test);
}
