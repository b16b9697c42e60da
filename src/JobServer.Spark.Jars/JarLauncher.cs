using JobServer.Spark.Bridge.Connections;

namespace JobServer.Spark.Jars;

/// <summary>The JVM of <c>java -jar beam-job-server.jar</c> (Launcher.java), as seen by the server that it starts.</summary>
public static class JarLauncher
{
    private const string FolderVariable = "BEAM_UNPACKED_INTO";

    /// <summary>If such a JVM started this process, calls <paramref name="stop"/> when it ends, however it ends.</summary>
    public static void WhenJvmEnds(Action stop)
    {
        var programFolder = Environment.GetEnvironmentVariable(FolderVariable);
        if (string.IsNullOrEmpty(programFolder))
        {
            return;
        }

        // The processes that this one starts must not take the variable as meant for them.
        Environment.SetEnvironmentVariable(FolderVariable, null);
        ParentJvm.RemoveProgramAtExit(programFolder);
        ParentJvm.WhenInputCloses(Console.OpenStandardInput(), stop);
    }
}
