using System.Globalization;
using System.Text;

namespace JobServer.Web;

/// <summary>
/// Builds one page in Prometheus' text format. The format demands that a family's samples stand together and that no series comes
/// twice, so samples may be added in any order, and a repeated one is dropped.
/// </summary>
internal sealed class PrometheusText
{
    public const string ContentType = "text/plain; version=0.0.4; charset=utf-8";

    private readonly OrderedDictionary<string, StringBuilder> _families = [];
    private readonly HashSet<string> _series = [];

    /// <param name="name">One that ends in <c>_total</c> is a counter, and any other a gauge.</param>
    /// <param name="labels">Those with no value are left out, as Prometheus itself would.</param>
    public void Add(string name, string help, double value, params IEnumerable<(string Name, string? Value)> labels)
    {
        var labelText = FormatLabels(labels);
        var series = labelText.Length == 0 ? name : $"{name}{{{labelText}}}";
        if (!_series.Add(series))
        {
            return;
        }

        if (!_families.TryGetValue(name, out var family))
        {
            var type = name.EndsWith("_total", StringComparison.Ordinal) ? "counter" : "gauge";
            family = new StringBuilder($"# HELP {name} {help}\n# TYPE {name} {type}\n");
            _families[name] = family;
        }

        family.Append(series).Append(' ').Append(FormatValue(value)).Append('\n');
    }

    public override string ToString() => string.Concat(_families.Values);

    private static string FormatLabels(IEnumerable<(string Name, string? Value)> labels)
    {
        var names = new HashSet<string>();
        var pairs = new List<string>();
        foreach (var (name, value) in labels)
        {
            // Two names may be the same once they are made valid. The first is kept.
            var validName = ValidLabelName(name);
            if (!string.IsNullOrEmpty(value) && names.Add(validName))
            {
                pairs.Add($"{validName}=\"{Escape(value)}\"");
            }
        }

        return string.Join(',', pairs);
    }

    private static string FormatValue(double value) => value switch
    {
        double.PositiveInfinity => "+Inf",
        double.NegativeInfinity => "-Inf",
        _ => value.ToString(CultureInfo.InvariantCulture),
    };

    private static string ValidLabelName(string name) =>
        string.Concat(name.Select(character => char.IsAsciiLetterOrDigit(character) ? char.ToLowerInvariant(character) : '_'));

    private static string Escape(string value) => value.Replace("\\", @"\\").Replace("\"", "\\\"").Replace("\n", @"\n");
}
