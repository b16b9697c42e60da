using JobServer.Testing;

namespace JobServer.Spark.Tests.Support;

/// <summary>The Spark of SPARK_HOME. With a real one, SPARK_MASTER may name a cluster whose executors run on this machine.</summary>
internal static class TestSpark
{
    private static readonly string? Home = Environment.GetEnvironmentVariable("SPARK_HOME");

    public static bool IsPresent => !string.IsNullOrEmpty(Home);

    public static bool IsStandIn => IsPresent && File.Exists(Path.Combine(Home!, "jars", "spark-standin.jar"));

    public static string Submit => Path.Combine(Folder, "bin", "spark-submit");

    public static string Folder
    {
        get
        {
            Skip.IfNot(IsPresent, "SPARK_HOME is not set.");
            return Home!;
        }
    }

    /// <summary>The stand-in dials no master: any such address gives it two executors.</summary>
    public static string Master => Environment.GetEnvironmentVariable("SPARK_MASTER") ?? (IsStandIn ? "spark://stand-in.invalid:7077" : "local[2,4]");

    public static void NeedStandIn() => Skip.IfNot(IsStandIn, "SPARK_HOME is not the stand-in for Spark.");

    public static void NeedBridge() => Skip.IfNot(Jars.BridgeClasses.Present, "The build had no JDK.");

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
                if (int.TryParse(Path.GetFileName(process), out var id) && File.ReadAllText($"{process}/cmdline") is var line && line.Contains(folder.Path))
                {
                    found[id] = line.Replace('\0', ' ').TrimEnd();
                }
            }
            catch (IOException)
            {
                // It ended meanwhile.
            }
        }

        return found;
    }

    public static async Task<string> SucceedsAsync(this ChildProcess program)
    {
        using (program)
        {
            Assert.True(await program.WaitAsync() == 0, program.Output);
            return program.Output;
        }
    }

    public static async Task<string> FailsAsync(this ChildProcess program)
    {
        using (program)
        {
            Assert.True(await program.WaitAsync() != 0, program.Output);
            return program.Output;
        }
    }
}
