using System.Globalization;
using System.Text.RegularExpressions;

namespace JobServer.Spark.Engine.Applications;

/// <summary>
/// Reads Spark's settings as numbers and sizes. A value that cannot be read counts as absent, because Spark itself refuses it,
/// and with a better message.
/// </summary>
internal sealed partial class SparkConfReader(IReadOnlyDictionary<string, string> conf)
{
    public bool Contains(string key) => conf.ContainsKey(key);

    public string GetText(string key, string defaultValue) => conf.GetValueOrDefault(key, defaultValue);

    public bool IsTrue(string key) => bool.TryParse(conf.GetValueOrDefault(key), out var value) && value;

    /// <summary>Only a positive number counts.</summary>
    public int? GetCount(string key) =>
        int.TryParse(conf.GetValueOrDefault(key), CultureInfo.InvariantCulture, out var count) && count > 0 ? count : null;

    public double? GetFraction(string key) =>
        double.TryParse(conf.GetValueOrDefault(key), CultureInfo.InvariantCulture, out var fraction) ? fraction : null;

    /// <summary>For settings of memory, in which a number with no unit is in mebibytes.</summary>
    public long? GetBytes(string key)
    {
        var size = SizePattern().Match(GetText(key, "").ToLowerInvariant());
        if (!size.Success)
        {
            return null;
        }

        var shift = size.Groups["unit"].Value switch
        {
            "b" => 0,
            "k" or "kb" => 10,
            "g" or "gb" => 30,
            "t" or "tb" => 40,
            _ => 20,
        };
        return long.Parse(size.Groups["number"].Value, CultureInfo.InvariantCulture) << shift;
    }

    [GeneratedRegex(@"^\s*(?<number>[0-9]{1,15})(?<unit>[kmgt]?b?)\s*$")]
    private static partial Regex SizePattern();
}
