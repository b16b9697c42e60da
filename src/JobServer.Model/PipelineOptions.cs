using System.Globalization;
using System.Text.Encodings.Web;
using System.Text.Json;
using Google.Protobuf.WellKnownTypes;

namespace JobServer.Model;

/// <summary>
/// Reads a job's options by snake_case name, however its SDK wrote them: Python sends numbers as strings, and Go nests
/// its flags, all strings, in one object. An option that is null or empty counts as not set. Threads may share an instance.
/// </summary>
/// <remarks>The typed getters throw a <see cref="FormatException"/> that names the option if its value is not of that type.</remarks>
public sealed class PipelineOptions
{
    private const string KeyPrefix = "beam:option:";
    private const string KeySuffix = ":v1";
    private const StringSplitOptions TrimAndSkipEmpty = StringSplitOptions.TrimEntries | StringSplitOptions.RemoveEmptyEntries;

    private readonly Dictionary<string, Value> _values = [];

    public PipelineOptions(Struct? options)
    {
        AddUnlessSet(options);
        if (_values.Remove("go_options", out var goOptions))
        {
            var goFlags = goOptions.StructValue?.Fields.GetValueOrDefault("options");
            AddUnlessSet(goFlags?.StructValue);
        }
    }

    /// <summary>The options that are set.</summary>
    public IReadOnlyCollection<string> Names => _values.Keys;

    /// <summary>The key under which Beam's protocols carry an option.</summary>
    public static string Key(string name) => KeyPrefix + name + KeySuffix;

    /// <summary>The snake_case name for a key. TypeScript users write camelCase, and Go users write dashes.</summary>
    public static string NameOf(string key)
    {
        if (key.StartsWith(KeyPrefix, StringComparison.Ordinal) && key.AsSpan(KeyPrefix.Length).EndsWith(KeySuffix))
        {
            key = key[KeyPrefix.Length..^KeySuffix.Length];
        }

        return JsonNamingPolicy.SnakeCaseLower.ConvertName(key.Replace('-', '_'));
    }

    /// <summary>Reads true, yes, on and 1, and their opposites, in any case. Anything else gives null.</summary>
    public static bool? ParseBool(string text) => text.Trim().ToLowerInvariant() switch
    {
        "true" or "yes" or "on" or "1" => true,
        "false" or "no" or "off" or "0" => false,
        _ => null,
    };

    /// <summary>Reads a whole number, also as <c>1_000</c>, <c>1000.0</c> or <c>1e3</c>. Anything else gives null.</summary>
    public static long? ParseLong(string text)
    {
        // A decimal holds every long exactly, which a double does not.
        if (!decimal.TryParse(text.Replace("_", ""), NumberStyles.Float, CultureInfo.InvariantCulture, out var number))
        {
            return null;
        }

        if (number != decimal.Truncate(number) || number is < long.MinValue or > long.MaxValue)
        {
            return null;
        }

        return (long)number;
    }

    public bool Has(string name) => _values.ContainsKey(name);

    /// <returns>The value as text, with a list or an object as JSON; or null if it is not set.</returns>
    public string? GetString(string name) => _values.TryGetValue(name, out var value) ? ToText(value) : null;

    public bool? GetBool(string name) => Get(name, ParseBool, "true or false");

    public long? GetLong(string name) => Get(name, ParseLong, "a whole number");

    public double? GetDouble(string name) => Get(name, ParseDouble, "a number");

    /// <summary>The items of a list, the entries of an object as <c>key=value</c>, or a single value.</summary>
    /// <param name="splitAtCommas">Also takes <c>a,b</c> as two items. Turn it off where an item may hold a comma.</param>
    public IReadOnlyList<string> GetList(string name, bool splitAtCommas = true)
    {
        IEnumerable<string> items = _values.GetValueOrDefault(name) switch
        {
            null => [],
            { ListValue: { } list } => list.Values.Where(IsSet).Select(ToText),
            { StructValue: { } map } => map.Fields.Select(entry => $"{entry.Key}={ToText(entry.Value)}"),
            var single => [ToText(single)],
        };
        if (splitAtCommas)
        {
            items = items.SelectMany(item => item.Split(',', TrimAndSkipEmpty));
        }

        return [.. items];
    }

    private static double? ParseDouble(string text) =>
        double.TryParse(text, CultureInfo.InvariantCulture, out var number) && double.IsFinite(number) ? number : null;

    private static bool IsSet(Value value) => value.KindCase switch
    {
        Value.KindOneofCase.None or Value.KindOneofCase.NullValue => false,
        Value.KindOneofCase.StringValue => value.StringValue.Length > 0,
        Value.KindOneofCase.ListValue => value.ListValue.Values.Count > 0,
        Value.KindOneofCase.StructValue => value.StructValue.Fields.Count > 0,
        _ => true,
    };

    private static string ToText(Value value) => value.HasStringValue ? value.StringValue : ToJson(value);

    private static string ToJson(Value value)
    {
        switch (value.KindCase)
        {
            case Value.KindOneofCase.StringValue:
                return Quote(value.StringValue);
            case Value.KindOneofCase.BoolValue:
                return value.BoolValue ? "true" : "false";
            case Value.KindOneofCase.NumberValue:
                return value.NumberValue.ToString(CultureInfo.InvariantCulture);
            case Value.KindOneofCase.ListValue:
                var items = value.ListValue.Values.Select(ToJson);
                return "[" + string.Join(", ", items) + "]";
            case Value.KindOneofCase.StructValue:
                var entries = value.StructValue.Fields.Select(entry => $"{Quote(entry.Key)}: {ToJson(entry.Value)}");
                return "{" + string.Join(", ", entries) + "}";
            default:
                return "null";
        }
    }

    private static string Quote(string text) => $"\"{JsonEncodedText.Encode(text, JavaScriptEncoder.UnsafeRelaxedJsonEscaping)}\"";

    private T? Get<T>(string name, Func<string, T?> parse, string expected)
        where T : struct
    {
        var text = GetString(name);
        if (text is null)
        {
            return null;
        }

        var value = parse(text);
        if (value is null)
        {
            throw new FormatException($"The pipeline option {name} must be {expected}, not '{text}'.");
        }

        return value;
    }

    private void AddUnlessSet(Struct? options)
    {
        if (options is null)
        {
            return;
        }

        foreach (var (key, value) in options.Fields)
        {
            if (IsSet(value))
            {
                _values.TryAdd(NameOf(key), value);
            }
        }
    }
}
