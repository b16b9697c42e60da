using JobServer.Testing;

namespace JobServer.Tests.EndToEnd;

[Collection(nameof(OnEmbedded))]
public sealed class PythonBundleCapOnEmbedded(EmbeddedServer server) : PythonBundleCapTests(server);

[Collection(nameof(OnSpark))]
public sealed class PythonBundleCapOnSpark(SparkServer server) : PythonBundleCapTests(server);

/// <summary>Runs each test of <c>tests/pipelines/bundle_caps.py</c>.</summary>
public abstract class PythonBundleCapTests(SharedServer server) : EngineTests(server)
{
    [SkippableTheory]
    [MemberData(nameof(PythonSdk.Tests), "bundle_caps", MemberType = typeof(PythonSdk))]
    public Task Passes(string test) => PythonSdk.RunAsync(Server, "bundle_caps", test);
}
