using JobServer.Testing;

namespace JobServer.Tests.EndToEnd;

/// <summary>Runs each test of <c>tests/pipelines/spark_master.py</c>, on a server whose Spark is a stand-in.</summary>
public sealed class PythonSparkMasterTests
{
    [SkippableTheory]
    [MemberData(nameof(PythonSdk.Tests), "spark_master", MemberType = typeof(PythonSdk))]
    public async Task Passes(string test)
    {
        using var sparkHome = new TempFolder();
        await InstallSparkSubmitThatPrintsAndFailsAsync(sparkHome);
        await using var server = await ServerProcess.StartAsync($"--spark-home={sparkHome.Path}");

        await PythonSdk.RunAsync(server, "spark_master", test);
    }

    private static async Task InstallSparkSubmitThatPrintsAndFailsAsync(TempFolder sparkHome)
    {
        await File.WriteAllTextAsync(sparkHome["script"], "#!/bin/sh\necho \"$@\"\nexit 1\n");
        using var install = new TestProcess("install", ["-D", sparkHome["script"], Path.Combine(sparkHome["bin"], "spark-submit")]);
        Assert.Equal(0, await install.WaitAsync());
    }
}
