namespace JobServer.Planning;

internal static class Text
{
    /// <summary>Cuts text that is too long, and never inside a surrogate pair.</summary>
    public static string Shorten(string text, int length) =>
        text.Length <= length ? text : text[..(length - (char.IsHighSurrogate(text[length - 2]) ? 2 : 1))] + "…";

    /// <summary>Names a part that the runner adds. A transform may get thousands, so a huge name is not copied whole.</summary>
    public static string Under(string name, string part) => $"{Shorten(name, 1000)}/{part}";

    /// <summary>A proto map's entries in an order that does not depend on how the SDK serialized it.</summary>
    public static IEnumerable<KeyValuePair<string, T>> Sorted<T>(this IDictionary<string, T> map) =>
        map.Count < 2 ? map : map.OrderBy(entry => entry.Key, StringComparer.Ordinal);
}
