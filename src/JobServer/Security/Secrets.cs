using System.Text.RegularExpressions;
using Google.Protobuf;
using Google.Protobuf.WellKnownTypes;
using JobServer.Jobs;
using JobServer.Protocol.Pipelines;
using Environment = JobServer.Protocol.Pipelines.Environment;

namespace JobServer.Security;

/// <summary>
/// Hides one job's secrets from whatever people can read. A secret is a value whose name looks like one: an option, a
/// <c>key=value</c> or JSON member inside an option, or a variable of an environment. Harnesses still get the real values.
/// </summary>
internal sealed partial class Secrets
{
    public const string Mask = "********";

    // Masking every "true" or "1234" in a log would ruin it.
    private const int ShortestInText = 6;

    private readonly string[] _values;
    private readonly HashSet<string> _found = [];

    /// <param name="settings">The operator's own settings, such as Spark's, which may show in the job's messages.</param>
    public Secrets(Pipeline pipeline, Struct options, IEnumerable<KeyValuePair<string, string>> settings)
    {
        Options = Hide(Value.ForStruct(options), secret: false).StructValue;
        Pipeline = EnvironmentTree.Rewrite(pipeline, Hide);
        _found.UnionWith(settings.Where(pair => IsSecret(pair.Key)).Select(pair => pair.Value));
        _values = [.. _found.Where(value => value.Length >= ShortestInText).OrderByDescending(value => value.Length).Take(100)];
    }

    public Struct Options { get; }

    public Pipeline Pipeline { get; }

    public string Hide(string text) => _values.Aggregate(text, (hidden, value) => hidden.Replace(value, Mask, StringComparison.Ordinal));

    private static bool IsSecret(string name) => SecretName().IsMatch(name);

    [GeneratedRegex(@"secret|passw(or)?d|passphrase|credentials?(?![a-z_.-]*(class|provider|factory|file|path))|token(?![a-z])|(access|api|private|account)[._-]?key|connection[._-]?string|authorization", RegexOptions.IgnoreCase)]
    private static partial Regex SecretName();

    // What comes before a value: name=, "name": ", or the user of scheme://user:password@host.
    [GeneratedRegex("""(?<![\w.-])(?<name>[\w.-]{1,200})(?:=|(?<json>"\s?:\s?"))|://[^\s/:@]{1,200}:(?=[^\s/@]{1,200}@)""")]
    private static partial Regex Assignment();

    [GeneratedRegex("""\G[^\s;&,"]*""")]
    private static partial Regex PlainValue();

    [GeneratedRegex("""\G(?>[^"\\]+|\\.)*""")]
    private static partial Regex JsonValue();

    [GeneratedRegex(@"\G[^@]*")]
    private static partial Regex UrlPassword();

    private Value Hide(Value value, bool secret)
    {
        switch (value.KindCase)
        {
            case Value.KindOneofCase.StructValue:
                var fields = value.StructValue.Fields.ToDictionary(field => field.Key, field => Hide(field.Value, secret || IsSecret(field.Key)));
                return Value.ForStruct(new Struct { Fields = { fields } });
            case Value.KindOneofCase.ListValue:
                return Value.ForList([.. value.ListValue.Values.Select(item => Hide(item, secret))]);
            case Value.KindOneofCase.StringValue when value.StringValue.Length > 0:
                return Value.ForString(secret ? Remember(value.StringValue) : HideAssignments(value.StringValue));
            default:
                return value;
        }
    }

    private string HideAssignments(string text)
    {
        var hidden = new System.Text.StringBuilder();
        var copied = 0;
        for (var match = Assignment().Match(text); match.Success; match = match.NextMatch())
        {
            var (start, name) = (match.Index + match.Length, match.Groups["name"]);
            var syntax = !name.Success ? UrlPassword() : match.Groups["json"].Success ? JsonValue() : PlainValue();
            if (start >= copied && (!name.Success || IsSecret(name.Value)) && syntax.Match(text, start) is { Length: > 0 } value)
            {
                hidden.Append(text, copied, start - copied).Append(Remember(value.Value));
                copied = start + value.Length;
            }
        }

        return hidden.Append(text, copied, text.Length - copied).ToString();
    }

    private Environment Hide(Environment environment)
    {
        var hidden = environment.Clone();
        if (environment.Urn == EnvironmentTree.Process)
        {
            var process = ProcessPayload.Parser.ParseFrom(environment.Payload);
            HideValues(process.Env);
            hidden.Payload = process.ToByteString();
        }
        else if (environment.Urn == EnvironmentTree.External)
        {
            var external = ExternalPayload.Parser.ParseFrom(environment.Payload);
            HideValues(external.Params);
            external.Endpoint?.Authentication = null;
            hidden.Payload = external.ToByteString();
        }

        return hidden.Payload == environment.Payload ? environment : hidden;
    }

    private void HideValues(Google.Protobuf.Collections.MapField<string, string> map)
    {
        foreach (var (name, value) in map.ToList())
        {
            map[name] = IsSecret(name) ? Remember(value) : HideAssignments(value);
        }
    }

    private string Remember(string value)
    {
        _found.Add(value);
        return Mask;
    }
}
