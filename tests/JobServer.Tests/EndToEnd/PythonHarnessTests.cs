using JobServer.Testing;

namespace JobServer.Tests.EndToEnd;

[Collection(nameof(OnEmbedded))]
public sealed class PythonHarnessesOnEmbedded(EmbeddedServer server) : PythonHarnessTests(server);

[Collection(nameof(OnSpark))]
public sealed class PythonHarnessesOnSpark(SparkServer server) : PythonHarnessTests(server);

/// <summary>Runs each test of <c>tests/pipelines/harnesses.py</c>.</summary>
public abstract class PythonHarnessTests(SharedServer server) : EngineTests(server)
{
    [SkippableTheory]
    [MemberData(nameof(PythonSdk.Tests), "harnesses", MemberType = typeof(PythonSdk))]
    public Task Passes(string test) => PythonSdk.RunAsync(Server, "harnesses", test);
}
