using System.Globalization;
using Google.Protobuf.WellKnownTypes;

namespace JobServer.Model;

/// <summary>
/// Reads a job's options by snake_case name, however its SDK wrote them: Python sends numbers as strings, and Go nests
/// its flags, all strings, in one object. An option that is null or empty counts as not set.
/// </summary>
/// <remarks>The typed getters throw a <see cref="FormatException"/> that names the option if its value makes no sense.</remarks>
public sealed class PipelineOptions
{
    private const string Prefix = "beam:option:";
    private const string Suffix = ":v1";

    private readonly Dictionary<string, Value> values = [];

    public PipelineOptions(Struct? options)
    {
        Add(options);
        if (values.Remove("go_options", out var go) && go.StructValue?.Fields.GetValueOrDefault("options") is { } nested)
        {
            Add(nested.StructValue);
        }
    }

    /// <summary>The options that are set.</summary>
    public IReadOnlyCollection<string> Names => values.Keys;

    /// <summary>The key under which Beam's protocols carry an option.</summary>
    public static string Key(string name) => Prefix + name + Suffix;

    /// <summary>Reads true, yes, on and 1, and their opposites, in any case.</summary>
    public static bool? ParseBool(string text) => text.Trim().ToLowerInvariant() switch
    {
        "true" or "yes" or "on" or "1" => true,
        "false" or "no" or "off" or "0" => false,
        _ => null,
    };

    /// <summary>Reads a whole number, also as <c>1_000</c>, <c>1000.0</c> or <c>1e3</c>.</summary>
    public static long? ParseLong(string text) =>
        decimal.TryParse(text.Replace("_", ""), NumberStyles.Float, CultureInfo.InvariantCulture, out var number)
        && number == decimal.Truncate(number) && number is >= long.MinValue and <= long.MaxValue
            ? (long)number
            : null;

    public bool Has(string name) => values.ContainsKey(name);

    /// <returns>The value as text, with a list or an object as JSON; or null if it is not set.</returns>
    public string? GetString(string name) => values.TryGetValue(name, out var value) ? Text(value) : null;

    public bool? GetBool(string name) =>
        GetString(name) is { } text ? ParseBool(text) ?? throw Invalid(name, text, "true or false") : null;

    public long? GetLong(string name) =>
        GetString(name) is { } text ? ParseLong(text) ?? throw Invalid(name, text, "a whole number") : null;

    public double? GetDouble(string name) => GetString(name) switch
    {
        null => null,
        var text when double.TryParse(text, CultureInfo.InvariantCulture, out var number) && double.IsFinite(number) => number,
        var text => throw Invalid(name, text, "a number"),
    };

    /// <summary>The items of a list, the entries of an object as <c>key=value</c>, or a single value.</summary>
    /// <param name="splitAtCommas">Also takes <c>a,b</c> as two items. Turn it off where an item may hold a comma.</param>
    public IReadOnlyList<string> GetList(string name, bool splitAtCommas = true)
    {
        IEnumerable<string> items = values.GetValueOrDefault(name) switch
        {
            null => [],
            { ListValue: { } list } => list.Values.Where(IsSet).Select(Text),
            { StructValue: { } map } => map.Fields.Select(entry => $"{entry.Key}={Text(entry.Value)}"),
            var single => [Text(single)],
        };
        const StringSplitOptions Tidy = StringSplitOptions.TrimEntries | StringSplitOptions.RemoveEmptyEntries;
        return [.. splitAtCommas ? items.SelectMany(item => item.Split(',', Tidy)) : items];
    }

    private static FormatException Invalid(string name, string text, string expected) =>
        new($"The pipeline option {name} must be {expected}, not '{text}'.");

    private static bool IsSet(Value value) => value.KindCase switch
    {
        Value.KindOneofCase.None or Value.KindOneofCase.NullValue => false,
        Value.KindOneofCase.StringValue => value.StringValue.Length > 0,
        Value.KindOneofCase.ListValue => value.ListValue.Values.Count > 0,
        Value.KindOneofCase.StructValue => value.StructValue.Fields.Count > 0,
        _ => true,
    };

    private static string Text(Value value) => value.KindCase switch
    {
        Value.KindOneofCase.StringValue => value.StringValue,
        Value.KindOneofCase.BoolValue => value.BoolValue ? "true" : "false",
        Value.KindOneofCase.NumberValue => value.NumberValue.ToString(CultureInfo.InvariantCulture),
        Value.KindOneofCase.ListValue => $"[{string.Join(", ", value.ListValue.Values.Select(Json))}]",
        Value.KindOneofCase.StructValue =>
            $"{{{string.Join(", ", value.StructValue.Fields.Select(entry => $"{Quote(entry.Key)}: {Json(entry.Value)}"))}}}",
        _ => "null",
    };

    private static string Json(Value value) => value.HasStringValue ? Quote(value.StringValue) : Text(value);

    private static string Quote(string text) =>
        $"\"{System.Text.Json.JsonEncodedText.Encode(text, System.Text.Encodings.Web.JavaScriptEncoder.UnsafeRelaxedJsonEscaping)}\"";

    /// <summary>The snake_case name of a key. TypeScript users write camelCase, and Go users dashes.</summary>
    public static string NameOf(string key)
    {
        if (key.StartsWith(Prefix, StringComparison.Ordinal) && key.AsSpan(Prefix.Length).EndsWith(Suffix))
        {
            key = key[Prefix.Length..^Suffix.Length];
        }

        return System.Text.Json.JsonNamingPolicy.SnakeCaseLower.ConvertName(key.Replace('-', '_'));
    }

    private void Add(Struct? options)
    {
        foreach (var (key, value) in options?.Fields ?? [])
        {
            if (IsSet(value))
            {
                values.TryAdd(NameOf(key), value);
            }
        }
    }
}
