using System.ComponentModel;
using System.Diagnostics;

namespace JobServer.Spark.Engine;

/// <summary>Finds <c>spark-submit</c>, for the engine and for the command <c>doctor</c>. Any thread may call it.</summary>
public static class SparkInstallation
{
    // This finds the package without importing it, which would be slow.
    private const string PrintPysparkFolder =
        "import importlib.util as u; s = u.find_spec('pyspark'); print(s.submodule_search_locations[0] if s else '')";

    private static readonly TimeSpan PythonTimeout = TimeSpan.FromSeconds(20);
    private static readonly Lazy<string?> PysparkSubmit = new(FindInPyspark);

    /// <summary>
    /// Looks only in <paramref name="sparkHome"/> if that is given, and otherwise in SPARK_HOME, the PATH and an installed pyspark.
    /// </summary>
    /// <returns>The path of <c>spark-submit</c>, or null.</returns>
    public static string? Find(string? sparkHome)
    {
        if (!string.IsNullOrEmpty(sparkHome))
        {
            return FindInHome(sparkHome);
        }

        return FindInHome(Environment.GetEnvironmentVariable("SPARK_HOME")) ?? FindOnPath("spark-submit") ?? PysparkSubmit.Value;
    }

    /// <summary>Says why <see cref="Find"/> found nothing, and how to mend that.</summary>
    internal static string DescribeMissing(string? sparkHome)
    {
        if (!string.IsNullOrEmpty(sparkHome))
        {
            return $"--spark-home is {sparkHome}, but that folder has no bin/spark-submit.";
        }

        return "Spark was not found: there is no spark-submit in SPARK_HOME/bin, on the PATH or in an installed pyspark. "
            + "Install the Spark version that the cluster runs, and name its folder with --spark-home.";
    }

    internal static string? FindOnPath(string program)
    {
        var path = Environment.GetEnvironmentVariable("PATH") ?? "";
        var folders = path.Split(Path.PathSeparator, StringSplitOptions.RemoveEmptyEntries);
        return folders.Select(folder => Path.GetFullPath(Path.Combine(folder, program))).FirstOrDefault(File.Exists);
    }

    private static string? FindInHome(string? home)
    {
        if (string.IsNullOrEmpty(home))
        {
            return null;
        }

        var submit = Path.GetFullPath(Path.Combine(home, "bin", "spark-submit"));
        return File.Exists(submit) ? submit : null;
    }

    private static string? FindInPyspark()
    {
        var python = Environment.GetEnvironmentVariable("PYSPARK_PYTHON") ?? FindOnPath("python3") ?? FindOnPath("python");
        if (python is null)
        {
            return null;
        }

        var start = new ProcessStartInfo(python, ["-c", PrintPysparkFolder])
        {
            RedirectStandardOutput = true,
            RedirectStandardError = true,
        };
        try
        {
            using var process = Process.Start(start)!;
            if (!process.WaitForExit(PythonTimeout))
            {
                process.Kill(entireProcessTree: true);
                return null;
            }

            return FindInHome(process.StandardOutput.ReadToEnd().Trim());
        }
        catch (Win32Exception)
        {
            // A Python that cannot be started has no pyspark to offer.
            return null;
        }
    }
}
