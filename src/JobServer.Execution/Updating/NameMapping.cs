using System.Security.Cryptography;
using System.Text;
using System.Text.Json;

namespace JobServer.Execution.Updating;

/// <summary>
/// The option <c>transform_name_mapping</c>: new names by old ones, as on Dataflow. An entry for a composite covers all that is inside
/// it, and the most specific entry wins. An empty new name discards the transform's state. It never changes, so any thread may use it.
/// </summary>
public sealed class NameMapping
{
    private const string Expected = """The pipeline option transform_name_mapping must be JSON such as {"Old name": "New name"}""";

    /// <summary>The longest old name comes first.</summary>
    private readonly List<KeyValuePair<string, string>> _entries;

    public NameMapping(IReadOnlyDictionary<string, string> newNames)
    {
        _entries = [.. newNames.OrderByDescending(entry => entry.Key.Length).ThenBy(entry => entry.Key, StringComparer.Ordinal)];
        var text = string.Join('\0', _entries.Select(entry => $"{entry.Key}\0{entry.Value}"));
        Digest = IsEmpty ? "" : Convert.ToHexStringLower(SHA256.HashData(Encoding.UTF8.GetBytes(text)));
    }

    public static NameMapping None { get; } = new(new Dictionary<string, string>());

    public bool IsEmpty => _entries.Count == 0;

    /// <summary>Equal for equal mappings, and empty for an empty one.</summary>
    internal string Digest { get; }

    /// <exception cref="FormatException">The text is not a JSON object of strings. The message is worded for the user.</exception>
    public static NameMapping Parse(string json)
    {
        try
        {
            using var document = JsonDocument.Parse(json);
            return Read(document.RootElement);
        }
        catch (Exception e) when (e is JsonException or InvalidOperationException)
        {
            throw new FormatException($"{Expected}. {e.Message}", e);
        }
    }

    /// <returns>The transform's name in the new pipeline, or null if its state is to be discarded.</returns>
    internal string? Apply(string oldName)
    {
        foreach (var (from, to) in _entries)
        {
            if (Covers(from, oldName))
            {
                return to.Length == 0 ? null : to + oldName[from.Length..];
            }
        }

        return oldName;
    }

    /// <summary>The names that a transform of the new pipeline may have had, beginning with the one that it has.</summary>
    internal IEnumerable<string> OldNamesOf(string newName) =>
        _entries.Where(entry => Covers(entry.Value, newName)).Select(entry => entry.Key + newName[entry.Value.Length..]).Prepend(newName);

    /// <summary>The old names of the entries that cover none of these.</summary>
    internal IEnumerable<string> UnusedBy(IReadOnlyList<string> oldNames) =>
        _entries.Select(entry => entry.Key).Where(from => !oldNames.Any(name => Covers(from, name)));

    private static bool Covers(string composite, string name) =>
        name.StartsWith(composite, StringComparison.Ordinal) && (name.Length == composite.Length || name[composite.Length] == '/');

    private static NameMapping Read(JsonElement root)
    {
        if (root.ValueKind != JsonValueKind.Object)
        {
            throw new FormatException($"{Expected}, and is not an object.");
        }

        var newNames = new Dictionary<string, string>();
        foreach (var entry in root.EnumerateObject())
        {
            var oldName = entry.Name.TrimEnd('/');
            if (oldName.Length == 0 || entry.Value.ValueKind != JsonValueKind.String)
            {
                throw new FormatException($"{Expected}. Its entry '{entry.Name}' does not map a name to a string.");
            }

            if (!newNames.TryAdd(oldName, entry.Value.GetString()!.TrimEnd('/')))
            {
                throw new FormatException($"{Expected}. It maps '{oldName}' twice.");
            }
        }

        return new NameMapping(newNames);
    }
}
