using JobServer.Spark.Bridge;
using JobServer.Testing;

namespace JobServer.Spark.Tests.Support;

/// <summary>Runs real Spark's commands. SPARK_MASTER may name a cluster whose executors run on this machine.</summary>
internal static class TestSpark
{
    public static string Master => Environment.GetEnvironmentVariable("SPARK_MASTER") ?? "local[2,4]";

    /// <summary>The environment of a process that runs the Spark in <paramref name="home"/>.</summary>
    public static Dictionary<string, string?> Variables(string home)
    {
        var variables = Tools.Variables;
        variables["SPARK_HOME"] = home;
        return variables;
    }

    /// <param name="temporaryFolder">For the JVM's temporary files.</param>
    public static TestProcess Submit(string temporaryFolder, params string[] arguments)
    {
        var variables = Variables(Tools.Spark);
        variables["JAVA_TOOL_OPTIONS"] = $"-Djava.io.tmpdir={Directory.CreateDirectory(temporaryFolder).FullName}";
        return new TestProcess(Path.Combine(Tools.Spark, "bin", "spark-submit"), ["--master", Master, .. arguments], variables);
    }

    public static void NeedBridge() => Tools.Require(BridgeClasses.Present, "The build had no JDK.");

    /// <summary>Makes a Spark home whose <c>spark-submit</c> is this shell script.</summary>
    public static string ScriptedHome(string folder, string script)
    {
        var path = Path.Combine(Directory.CreateDirectory(Path.Combine(folder, "bin")).FullName, "spark-submit");
        File.WriteAllText(path, $"#!/bin/sh\n{script}\n");
        if (!OperatingSystem.IsWindows())
        {
            File.SetUnixFileMode(path, UnixFileMode.UserRead | UnixFileMode.UserExecute);
        }

        return folder;
    }

    /// <summary>The processes whose command lines name a test's own folder, which only that test can have started.</summary>
    public static Dictionary<int, string> ProcessesUnder(TempFolder folder)
    {
        var found = new Dictionary<int, string>();
        foreach (var process in Directory.GetDirectories("/proc"))
        {
            try
            {
                if (!int.TryParse(Path.GetFileName(process), out var id))
                {
                    continue;
                }

                var line = File.ReadAllText($"{process}/cmdline");
                if (line.Contains(folder.Path))
                {
                    found[id] = line.Replace('\0', ' ').TrimEnd();
                }
            }
            catch (IOException)
            {
                // The process ended after the folder was listed.
            }
        }

        return found;
    }

    /// <summary>Waits for a program, asserts that it exits with 0, and returns its output.</summary>
    public static async Task<string> SucceedsAsync(this TestProcess program)
    {
        using (program)
        {
            Assert.True(await program.WaitAsync() == 0, program.Output);
            return program.Output;
        }
    }

    /// <summary>Waits for a program, asserts that it does not exit with 0, and returns its output.</summary>
    public static async Task<string> FailsAsync(this TestProcess program)
    {
        using (program)
        {
            Assert.True(await program.WaitAsync() != 0, program.Output);
            return program.Output;
        }
    }
}
