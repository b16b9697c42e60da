using JobServer.Spark.Bridge.Connections;

namespace JobServer.Spark.Jars;

/// <summary>The JVM of <c>java -jar beam-job-server.jar</c>, as seen by the server that it starts.</summary>
public static class JarLauncher
{
    private const string Variable = "BEAM_UNPACKED_INTO";

    /// <summary>If such a JVM started this process, calls <paramref name="stop"/> when it ends, however it ends.</summary>
    public static void WhenGone(Action stop)
    {
        if (Environment.GetEnvironmentVariable(Variable) is { Length: > 0 } folder)
        {
            Environment.SetEnvironmentVariable(Variable, null);
            ParentJvm.RemoveProgram(folder);
            ParentJvm.WhenInputCloses(Console.OpenStandardInput(), stop);
        }
    }
}
