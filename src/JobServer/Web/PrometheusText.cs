using System.Globalization;
using System.Text;

namespace JobServer.Web;

/// <summary>Prometheus' text format, in which a family's samples stand together and no series comes twice.</summary>
internal sealed class PrometheusText
{
    public const string ContentType = "text/plain; version=0.0.4; charset=utf-8";

    private readonly OrderedDictionary<string, StringBuilder> _families = [];
    private readonly HashSet<string> _written = [];

    /// <param name="name">One that ends in <c>_total</c> is a counter, and any other a gauge.</param>
    /// <param name="labels">Those with no value are left out, as Prometheus itself would.</param>
    public void Add(string name, string help, double value, params IEnumerable<(string Name, string? Value)> labels)
    {
        var pairs = string.Join(',', labels
            .Where(label => !string.IsNullOrEmpty(label.Value))
            .Select(label => (Name: LabelName(label.Name), label.Value))
            .DistinctBy(label => label.Name)
            .Select(label => $"{label.Name}=\"{Escape(label.Value!)}\""));
        var series = pairs.Length == 0 ? name : $"{name}{{{pairs}}}";
        if (!_written.Add(series))
        {
            return;
        }

        if (!_families.TryGetValue(name, out var family))
        {
            _families[name] = family = new($"# HELP {name} {help}\n# TYPE {name} {(name.EndsWith("_total", StringComparison.Ordinal) ? "counter" : "gauge")}\n");
        }

        family.Append(series).Append(' ').Append(double.IsInfinity(value) ? value > 0 ? "+Inf" : "-Inf" : value.ToString(CultureInfo.InvariantCulture)).Append('\n');
    }

    public override string ToString() => string.Concat(_families.Values);

    private static string LabelName(string name) => string.Concat(name.Select(letter => char.IsAsciiLetterOrDigit(letter) ? char.ToLowerInvariant(letter) : '_'));

    private static string Escape(string value) => value.Replace("\\", @"\\").Replace("\"", "\\\"").Replace("\n", @"\n");
}
