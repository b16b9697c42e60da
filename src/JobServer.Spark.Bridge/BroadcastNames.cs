namespace JobServer.Spark.Bridge;

/// <summary>
/// The names under which the engine broadcasts files and workers fetch them. Jobs share a driver, so the name of a file that
/// belongs to one job starts with that job's key. Artifacts, which jobs share, are named by <see cref="ContentCache"/>.
/// </summary>
public static class BroadcastNames
{
    /// <summary>The driver makes this broadcast itself. It must equal the name in HadoopSettings.java.</summary>
    public const string HadoopSettings = "hadoop";

    /// <summary>The job's JobBroadcast message.</summary>
    public static string OfJob(string jobKey) => jobKey;

    /// <summary>A file of one of the job's side inputs.</summary>
    public static string OfFile(string jobKey, string fileName) => $"{jobKey}/{fileName}";
}
