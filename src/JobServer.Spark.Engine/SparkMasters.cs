using System.Globalization;
using System.Text.RegularExpressions;

namespace JobServer.Spark.Engine;

/// <summary>Reads Spark's master URLs.</summary>
internal static partial class SparkMasters
{
    /// <summary>What <c>spark-submit</c> uses when it is given no master.</summary>
    public const string Default = "local[*]";

    public static bool IsValid(string master) => IsLocal(master) || ClusterPattern().IsMatch(master);

    /// <summary>Whether tasks run inside the driver's JVM. Under <c>local-cluster</c> they do not.</summary>
    public static bool IsLocal(string master) => LocalPattern().IsMatch(master);

    public static bool IsStandalone(string master) => master.StartsWith("spark:", StringComparison.Ordinal);

    public static bool IsKubernetes(string master) => master.StartsWith("k8s:", StringComparison.Ordinal);

    public static bool IsYarn(string master) => master == "yarn";

    /// <summary>Whether the cluster manager limits each executor's memory, that of its child processes included.</summary>
    public static bool UsesContainers(string master) =>
        IsYarn(master) || IsKubernetes(master) || master.StartsWith("mesos:", StringComparison.Ordinal);

    /// <returns>The N of <c>local[N]</c>, or null for any other master.</returns>
    public static int? LocalSlots(string master)
    {
        var local = LocalPattern().Match(master);
        if (!local.Success)
        {
            return null;
        }

        return local.Groups["threads"].Value switch
        {
            "" => 1,
            "*" => Environment.ProcessorCount,
            var count => int.Parse(count, CultureInfo.InvariantCulture),
        };
    }

    [GeneratedRegex(@"^local(?:\[(?<threads>[1-9][0-9]{0,5}|\*)(?:\s*,\s*[0-9]+)?\])?\z")]
    private static partial Regex LocalPattern();

    [GeneratedRegex(@"^(?:yarn|(?:spark|k8s|mesos)://\S+|local-cluster\[.+\])\z")]
    private static partial Regex ClusterPattern();
}
