using JobServer.Testing;

namespace JobServer.Tests.EndToEnd;

[Collection(nameof(OnEmbedded))]
public sealed class PythonResultsOnEmbedded(EmbeddedServer server) : PythonResultTests(server);

[Collection(nameof(OnSpark))]
public sealed class PythonResultsOnSpark(SparkServer server) : PythonResultTests(server);

/// <summary>
/// Pipelines whose results depend on how the real Python SDK behaves. Each theory runs one file of <c>tests/pipelines</c>.
/// </summary>
public abstract class PythonResultTests(SharedServer server) : EngineTests(server)
{
    [SkippableTheory]
    [MemberData(nameof(PythonSdk.Tests), "timers", MemberType = typeof(PythonSdk))]
    public Task Timers(string test) => PythonSdk.RunAsync(Server, "timers", test);

    [SkippableTheory]
    [MemberData(nameof(PythonSdk.Tests), "side_inputs", MemberType = typeof(PythonSdk))]
    public Task Side_inputs(string test) => PythonSdk.RunAsync(Server, "side_inputs", test);

    [SkippableTheory]
    [MemberData(nameof(PythonSdk.Tests), "combines", MemberType = typeof(PythonSdk))]
    public Task Combines(string test) => PythonSdk.RunAsync(Server, "combines", test);

    [SkippableTheory]
    [MemberData(nameof(PythonSdk.Tests), "splitting", MemberType = typeof(PythonSdk))]
    public Task Splitting(string test) => PythonSdk.RunAsync(Server, "splitting", test);

    [SkippableTheory]
    [MemberData(nameof(PythonSdk.Tests), "fusion", MemberType = typeof(PythonSdk))]
    public Task Fusion(string test) => PythonSdk.RunAsync(Server, "fusion", test);

    [SkippableTheory]
    [MemberData(nameof(PythonSdk.Tests), "large_groups", MemberType = typeof(PythonSdk))]
    public Task Large_groups(string test) => PythonSdk.RunAsync(Server, "large_groups", test, $"{SharedServer.MaxElementSize}");

    [SkippableTheory]
    [InlineData("checkpoint-1-python")]
    [InlineData("checkpoint-2-python")]
    [InlineData("checkpoint-2-python-runs-2")]
    public Task A_released_checkpoint_resumes(string sample) =>
        PythonSdk.RunAsync(Server, "upgrading", "test_a_sample_resumes", Repository.Released(sample));
}
