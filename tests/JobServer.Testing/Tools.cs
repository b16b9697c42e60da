using System.Collections.Concurrent;
using System.Diagnostics.CodeAnalysis;
using Xunit;

namespace JobServer.Testing;

/// <summary>Finds the real programs that tests run. A missing one skips the test, or fails it under CI.</summary>
public static class Tools
{
    private static readonly ConcurrentDictionary<string, string?> Cached = new();

    /// <summary>A Python that has Beam's SDK.</summary>
    public static string Python => Find("PYTHON", "python");

    /// <summary>The home of the Spark that most tests run on: 3.5, unless <c>SPARK_HOME</c> names another.</summary>
    public static string Spark => Find("SPARK_HOME", "spark3");

    public static string Spark4 => Find("SPARK4_HOME", "spark4");

    /// <summary>The environment of any process that runs Spark or the Python SDK, or starts one that does.</summary>
    public static Dictionary<string, string?> Variables => new(PythonSdk.Variables)
    {
        ["SPARK_LOCAL_IP"] = "127.0.0.1",
        ["SPARK_CONF_DIR"] = Path.Combine(Repository.Root, "tests", "spark-conf"),
    };

    /// <summary>Ends the test unless something that it needs is present.</summary>
    /// <param name="problem">Says what is missing, and how to get it.</param>
    public static void Require([DoesNotReturnIf(false)] bool isPresent, string problem)
    {
        if (isPresent)
        {
            return;
        }

        if (string.IsNullOrEmpty(Environment.GetEnvironmentVariable("CI")))
        {
            throw new SkipException(problem);
        }

        throw new InvalidOperationException($"{problem} Under CI, a missing tool is a failure.");
    }

    private static string Find(string variable, string tool)
    {
        var path = Environment.GetEnvironmentVariable(variable);
        if (string.IsNullOrEmpty(path))
        {
            path = Cached.GetOrAdd(tool, FindInCache);
        }

        Require(path is not null, $"{variable} is not set, and 'scripts/install {tool}' has not been run.");
        return path;
    }

    private static string? FindInCache(string tool)
    {
        using var script = new TestProcess(Path.Combine(Repository.Root, "scripts", "install"), ["--find", tool]);
        script.Process.WaitForExit();
        return script.Process.ExitCode == 0 ? script.Output : null;
    }
}
