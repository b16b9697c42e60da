using JobServer.Testing;

namespace JobServer.Tests.EndToEnd;

[Collection(nameof(OnEmbedded))]
public sealed class PythonPushbackOnEmbedded(EmbeddedServer server) : PythonPushbackTests(server);

[Collection(nameof(OnSpark))]
public sealed class PythonPushbackOnSpark(SparkServer server) : PythonPushbackTests(server);

/// <summary>Runs each test of <c>tests/pipelines/pushback.py</c>.</summary>
public abstract class PythonPushbackTests(SharedServer server) : EngineTests(server)
{
    [SkippableTheory]
    [MemberData(nameof(PythonSdk.Tests), "pushback", MemberType = typeof(PythonSdk))]
    public Task Passes(string test) => PythonSdk.RunAsync(Server, "pushback", test);
}
