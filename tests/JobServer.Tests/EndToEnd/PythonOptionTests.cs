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

/// <summary>Runs each test of <c>tests/pipelines/spark_master.py</c>.</summary>
public sealed class PythonSparkMasterTests
{
    [SkippableTheory]
    [MemberData(nameof(PythonSdk.Tests), "spark_master", MemberType = typeof(PythonSdk))]
    public async Task Passes(string test)
    {
        using var home = new TempFolder();
        await File.WriteAllTextAsync(home["script"], "#!/bin/sh\necho \"$@\"\nexit 1\n");
        using (var install = new TestProcess("install", ["-D", home["script"], Path.Combine(home["bin"], "spark-submit")]))
        {
            Assert.Equal(0, await install.WaitAsync());
        }

        await using var server = await ServerProcess.StartAsync($"--spark-home={home.Path}");

        await PythonSdk.RunAsync(server, "spark_master", test);
    }
}
