using System.ComponentModel;
using System.Diagnostics;

namespace JobServer.Spark.Engine;

/// <summary>Finds <c>spark-submit</c>.</summary>
public static class SparkInstallation
{
    private const string PrintPysparkFolder =
        "import importlib.util as u; s = u.find_spec('pyspark'); print(s.submodule_search_locations[0] if s else '')";

    private static readonly Lazy<string?> Pyspark = new(FindPyspark);

    /// <summary>Looks in <paramref name="sparkHome"/> alone if it is given, and otherwise in SPARK_HOME, the PATH and an installed pyspark.</summary>
    /// <returns>The path of <c>spark-submit</c>, or null.</returns>
    public static string? Find(string? sparkHome)
    {
        if (!string.IsNullOrEmpty(sparkHome))
        {
            return InHome(sparkHome);
        }

        return InHome(Environment.GetEnvironmentVariable("SPARK_HOME")) ?? OnPath("spark-submit") ?? Pyspark.Value;
    }

    /// <summary>Says why <see cref="Find"/> found nothing, and how to mend it.</summary>
    public static string Missing(string? sparkHome) => string.IsNullOrEmpty(sparkHome)
        ? "Spark was not found: there is no spark-submit in SPARK_HOME/bin, on the PATH or in an installed pyspark. "
            + "Install the Spark version that the cluster runs, and name its folder with --spark-home."
        : $"--spark-home is {sparkHome}, but that folder has no bin/spark-submit.";

    internal static string? OnPath(string program) => (Environment.GetEnvironmentVariable("PATH") ?? "")
        .Split(Path.PathSeparator, StringSplitOptions.RemoveEmptyEntries)
        .Select(folder => Path.GetFullPath(Path.Combine(folder, program)))
        .FirstOrDefault(File.Exists);

    private static string? InHome(string? home) =>
        !string.IsNullOrEmpty(home) && Path.GetFullPath(Path.Combine(home, "bin", "spark-submit")) is var path && File.Exists(path) ? path : null;

    private static string? FindPyspark()
    {
        var python = Environment.GetEnvironmentVariable("PYSPARK_PYTHON") ?? OnPath("python3") ?? OnPath("python");
        if (python is null)
        {
            return null;
        }

        try
        {
            using var process = Process.Start(new ProcessStartInfo(python, ["-c", PrintPysparkFolder])
            {
                RedirectStandardOutput = true,
                RedirectStandardError = true,
            })!;
            if (process.WaitForExit(TimeSpan.FromSeconds(20)))
            {
                return InHome(process.StandardOutput.ReadToEnd().Trim());
            }

            process.Kill(entireProcessTree: true);
            return null;
        }
        catch (Win32Exception)
        {
            return null;
        }
    }
}
