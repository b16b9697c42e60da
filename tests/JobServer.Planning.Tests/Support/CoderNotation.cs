namespace JobServer.Planning.Tests.Support;

/// <summary>
/// The notation in which these tests write coders, as in <c>kv(string_utf8,lp(java_custom))</c>. A name is the middle of the coder's
/// URN, except that "lp" is the length prefix coder.
/// </summary>
public static class CoderNotation
{
    private const string LengthPrefixUrn = "beam:coder:length_prefix:v1";
    private const string GoCustomUrn = "beam:go:coder:custom:v1";

    public static string UrnOf(string name) => name switch
    {
        "lp" => LengthPrefixUrn,
        "go_custom" => GoCustomUrn,
        "cogbklist" => "beam:go:coder:cogbklist:v1",
        _ => $"beam:coder:{name}:v1",
    };

    public static string NameOf(string urn) => urn switch
    {
        LengthPrefixUrn => "lp",
        GoCustomUrn => "go_custom",
        _ => urn.Split(':') is [.., var name, _] ? name : urn,
    };

    public static string Format(string name, IReadOnlyList<string> components) =>
        components.Count == 0 ? name : $"{name}({string.Join(',', components)})";

    /// <summary>Splits a description into its outermost name and the descriptions of its components.</summary>
    public static (string Name, List<string> Components) Parse(string description)
    {
        var open = description.IndexOf('(', StringComparison.Ordinal);
        if (open < 0)
        {
            return (description, []);
        }

        var components = new List<string>();
        var start = open + 1;
        var depth = 0;
        for (var i = start; i < description.Length; i++)
        {
            switch (description[i])
            {
                case ',' or ')' when depth == 0:
                    components.Add(description[start..i]);
                    start = i + 1;
                    break;
                case '(':
                    depth++;
                    break;
                case ')':
                    depth--;
                    break;
            }
        }

        return (description[..open], components);
    }
}
