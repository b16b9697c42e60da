using System.Text;
using Google.Protobuf;
using Google.Protobuf.Collections;
using Google.Protobuf.WellKnownTypes;
using JobServer.Model;
using JobServer.Model.Environments;
using JobServer.Protocol.Pipelines;
using Environment = JobServer.Protocol.Pipelines.Environment;

namespace JobServer.Security;

/// <summary>
/// Hides one job's secrets from whatever people can read. A secret is a value whose name looks like one: an option, a
/// <c>key=value</c> or JSON member inside an option, or a variable of an environment. Harnesses still get the real values.
/// It does not change once it is made, so any thread may call it.
/// </summary>
internal sealed class JobSecrets
{
    public const string Mask = SecretMasker.Mask;

    private readonly SecretMasker _masker;

    /// <param name="settings">The operator's own settings, such as Spark's, which may show in the job's messages.</param>
    public JobSecrets(Pipeline pipeline, Struct options, IEnumerable<KeyValuePair<string, string>> settings)
    {
        // Every secret is gathered first, because one option may quote another's.
        var found = new HashSet<string>();
        RewriteOptions(options, Gather);
        EnvironmentTree.Rewrite(pipeline, environment => RewriteEnvironment(environment, Gather));
        foreach (var (name, value) in settings)
        {
            Gather(value, SecretNames.IsSecret(name));
        }

        _masker = new SecretMasker(found);
        Options = RewriteOptions(options, HideValue);
        Pipeline = EnvironmentTree.Rewrite(pipeline, environment => RewriteEnvironment(environment, HideValue));

        string Gather(string text, bool isSecret)
        {
            if (isSecret)
            {
                found.Add(text);
            }

            // A secret may hold another, as a service account's JSON holds its private key.
            var inside = DecodedText.Readings(text).SelectMany(reading => SecretAssignments.Find(reading.Text));
            found.UnionWith(inside.Select(value => value.Value));
            return text;
        }
    }

    /// <summary>Is applied to each text that may hold a secret: first to gather secrets, and then to mask them.</summary>
    /// <param name="isSecret">The text is a secret as a whole, by its name.</param>
    private delegate string Rewrite(string text, bool isSecret);

    /// <summary>The job's options, with secrets masked.</summary>
    public Struct Options { get; }

    /// <summary>The job's pipeline, with the secrets in its environments masked.</summary>
    public Pipeline Pipeline { get; }

    /// <summary>Whether <see cref="Hide"/> leaves every text as it is.</summary>
    public bool IsEmpty => _masker.IsEmpty;

    public string Hide(string text) => _masker.Hide(text);

    private static Struct RewriteOptions(Struct options, Rewrite rewrite) =>
        RewriteValue(Value.ForStruct(options), isSecret: false, rewrite).StructValue;

    private static Value RewriteValue(Value value, bool isSecret, Rewrite rewrite)
    {
        switch (value.KindCase)
        {
            case Value.KindOneofCase.StructValue:
                var rewritten = new Struct();
                foreach (var (name, field) in value.StructValue.Fields)
                {
                    var rewriteField = PipelineOptions.NameOf(name) == "spark_conf" ? ForSparkSetting(rewrite) : rewrite;
                    rewritten.Fields[name] = RewriteValue(field, isSecret || SecretNames.IsSecret(name), rewriteField);
                }

                return Value.ForStruct(rewritten);
            case Value.KindOneofCase.ListValue:
                return Value.ForList([.. value.ListValue.Values.Select(item => RewriteValue(item, isSecret, rewrite))]);
            case Value.KindOneofCase.StringValue when value.StringValue.Length > 0:
                return Value.ForString(rewrite(value.StringValue, isSecret));
            default:
                return value;
        }
    }

    /// <summary>In a Spark setting, all that follows the first equals sign is the value, whatever it holds.</summary>
    private static Rewrite ForSparkSetting(Rewrite rewrite) => (text, isSecret) =>
    {
        if (!isSecret && text.Split('=', 2) is [var key, { Length: > 0 } value] && SecretNames.IsSecret(key))
        {
            return $"{key}={rewrite(value, isSecret: true)}";
        }

        return rewrite(text, isSecret);
    };

    private static Environment RewriteEnvironment(Environment environment, Rewrite rewrite)
    {
        var rewritten = environment.Clone();
        if (environment.Urn == EnvironmentUrns.Process)
        {
            var process = ProcessPayload.Parser.ParseFrom(environment.Payload);
            RewriteVariables(process.Env, rewrite);
            rewritten.Payload = process.ToByteString();
        }
        else if (environment.Urn == EnvironmentUrns.External)
        {
            var external = ExternalPayload.Parser.ParseFrom(environment.Payload);
            RewriteVariables(external.Params, rewrite);
            external.Endpoint?.Authentication = null;
            rewritten.Payload = external.ToByteString();
        }
        else if (environment.Urn == EnvironmentUrns.PythonSubprocess)
        {
            rewritten.Payload = ByteString.CopyFromUtf8(rewrite(environment.Payload.ToStringUtf8(), isSecret: false));
        }

        return rewritten.Payload == environment.Payload ? environment : rewritten;
    }

    private static void RewriteVariables(MapField<string, string> variables, Rewrite rewrite)
    {
        foreach (var (name, value) in variables.ToList())
        {
            variables[name] = rewrite(value, SecretNames.IsSecret(name));
        }
    }

    private string HideValue(string text, bool isSecret)
    {
        if (isSecret)
        {
            return Mask;
        }

        // Beside its name, even a value that is too short for the masker can be hidden.
        var masked = Hide(text);
        var hidden = new StringBuilder();
        var copied = 0;
        foreach (var value in SecretAssignments.Find(masked))
        {
            hidden.Append(masked, copied, value.Index - copied).Append(Mask);
            copied = value.Index + value.Length;
        }

        return hidden.Append(masked, copied, masked.Length - copied).ToString();
    }
}
