using System.Text.RegularExpressions;
using JobServer.Model;

namespace JobServer.Security;

/// <summary>Finds secrets by their names in the settings, JSON and URLs that an option's text may hold.</summary>
internal static partial class SecretAssignments
{
    /// <returns>The value of each secret in the text, from left to right.</returns>
    public static IEnumerable<Group> Find(string text)
    {
        var previousValueEnd = 0;
        for (var match = BeforeValue().Match(text); match.Success; match = match.NextMatch())
        {
            var start = match.Index + match.Length;
            var name = match.Groups["name"];
            var isInsidePreviousValue = start < previousValueEnd;
            var hasHarmlessName = name.Success && !SecretNames.IsSecret(name.Value);
            if (isInsidePreviousValue || hasHarmlessName)
            {
                continue;
            }

            var value = ValueSyntax(match).Match(text, start);
            if (value.Length > 0)
            {
                previousValueEnd = start + value.Length;
                yield return value;
            }
        }
    }

    /// <summary>The pattern of the value that follows a match of <see cref="BeforeValue"/>.</summary>
    private static Regex ValueSyntax(Match before)
    {
        if (!before.Groups["name"].Success)
        {
            return UrlPassword();
        }

        return before.Groups["quote"].Value switch
        {
            "\"" => DoubleQuotedValue(),
            "'" => SingleQuotedValue(),
            _ => PlainValue(),
        };
    }

    // One of name=, name=", "name": ", the same with single quotes, or the user of scheme://user:password@host.
    [GeneratedRegex(
        """(?<![\w.-])(?<name>[\w.-]{1,200})(?:=(?<quote>["'])?|["']\s?:\s?(?<quote>["']))"""
        + @"|://[^\s/:@]{1,200}:(?=[^\s/@]{1,200}@)")]
    private static partial Regex BeforeValue();

    // A quote ends the value only if it could be closing a string around it.
    [GeneratedRegex("""\G(?>[^\s;&,"]+|"(?![\s,;}\]]|\z))*""")]
    private static partial Regex PlainValue();

    [GeneratedRegex("""\G(?>[^"\\]+|\\.)*""")]
    private static partial Regex DoubleQuotedValue();

    [GeneratedRegex(@"\G(?>[^'\\]+|\\.)*")]
    private static partial Regex SingleQuotedValue();

    [GeneratedRegex(@"\G[^@]*")]
    private static partial Regex UrlPassword();
}
