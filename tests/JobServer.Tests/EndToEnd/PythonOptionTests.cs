using JobServer.Testing;

namespace JobServer.Tests.EndToEnd;

[Collection(nameof(OnEmbedded))]
public sealed class PythonOptionsOnEmbedded(EmbeddedServer server) : PythonOptionTests(server);

[Collection(nameof(OnSpark))]
public sealed class PythonOptionsOnSpark(SparkServer server) : PythonOptionTests(server);

/// <summary>Runs each test of <c>tests/pipelines/options.py</c>.</summary>
public abstract class PythonOptionTests(SharedServer server) : EngineTests(server)
{
    [SkippableTheory]
    [MemberData(nameof(PythonSdk.Tests), "options", MemberType = typeof(PythonSdk))]
    public Task Passes(string test) => PythonSdk.RunAsync(Server, "options", test);
}
