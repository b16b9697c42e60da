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

    [SkippableFact]
    public async Task A_pipeline_that_fails_fails_its_test_with_Pythons_output()
    {
        // These two skip the test if the SDK or the engine is missing. Inside ThrowsAsync, a skip would count as the wrong exception.
        _ = Tools.Python;
        var server = Server;

        var error = await Assert.ThrowsAsync<InvalidOperationException>(() => PythonSdk.RunAsync(server, "basics", "fail_in_a_dofn"));

        Assert.Contains("ZeroDivisionError", error.Message);
    }
}
