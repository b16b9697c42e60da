using System.Net;
using System.Text.Json;
using CsCheck;
using Google.Protobuf.WellKnownTypes;
using Grpc.Core;
using JobServer.Security;
using static JobServer.Tests.Server.Requests;
using static JobServer.Tests.Server.TestServer;
using Severity = JobServer.Protocol.Fn.LogEntry.Types.Severity.Types.Enum;

namespace JobServer.Tests.Server;

/// <summary>A secret is masked however a program escapes, cuts or quotes it.</summary>
public class SecretTests
{
    // It has a character that each kind of escaping changes.
    private const string Awkward = "hush\"é'\\\n<😀> +%41end";

    private static readonly Func<string, string>[] Escapers =
    [
        text => JsonEncodedText.Encode(text).ToString(),
        text => Value.ForString(text).ToString()[1..^1],
        Uri.EscapeDataString,
        text => WebUtility.UrlEncode(text),
        text => WebUtility.HtmlEncode(text),
    ];

    [Theory]
    [InlineData("Python's json.dumps", """hush\"\u00e9'\\\n<\ud83d\ude00> +%41end""")]
    [InlineData("Python's repr", """hush"é\'\\\n<😀> +%41end""")]
    [InlineData("Python's ascii", """hush"\xe9\'\\\n<\U0001f600> +%41end""")]
    [InlineData("Python's bytes", """hush"\xc3\xa9\'\\\n<\xf0\x9f\x98\x80> +%41end""")]
    [InlineData("Go's JSON", """hush\"é'\\\n\u003c😀\u003e +%41end""")]
    [InlineData("Go's %q and protobuf text", """hush\"é'\\\n<😀> +%41end""")]
    [InlineData("Java's protobuf text", """hush\"\303\251\'\\\n<\360\237\230\200> +%41end""")]
    [InlineData("the repr of JSON", """hush\\"\\u00e9\'\\\\\\n<\\ud83d\\ude00> +%41end""")]
    [InlineData("a shell", "hush\"é'\"'\"'\\\n<😀> +%41end")]
    [InlineData("SQL", "hush\"é''\\\n<😀> +%41end")]
    public void A_secret_is_masked_as_each_printer_escapes_it(string printer, string printed) =>
        Assert.Equal($"{printer}: [********]", SecretsOf($"db_password={Awkward}").Hide($"{printer}: [{printed}]"));

    [Fact]
    public void Any_secret_is_masked_under_two_layers_of_escaping_and_the_rest_is_kept()
    {
        var pieces = Gen.OneOf("a", "n", "41", "\"", "'", "\\", "\n", "\t", " ", "é", "😀", "%", "+", "&", "<", "/");
        var escapers = Gen.OneOf(Escapers);
        var secrets = pieces.Array[1, 12].Select(middle => $"hush{string.Concat(middle)}up");
        var cases = Gen.Select(secrets, escapers, escapers);
        var random = new PCG(1, 1);
        for (var i = 0; i < 500; i++)
        {
            var (secret, inner, outer) = cases.Generate(random, null, out _);

            // The text around the secret looks like escapes too, and must come out as it went in.
            var printed = $@"C:\new ({outer(inner(secret))}) 100%";
            Assert.Equal(@"C:\new (********) 100%", SecretsOf($"token={secret}").Hide(printed));
        }
    }

    [Theory]
    [InlineData("MIIEvQIBADANBgkqhkiG9w0BAQEFAASC", "********")]
    [InlineData("Its last output:\n  Ag==\n  -----END PRIVATE KEY-----", "Its last output:\n********\n  ********")]
    [InlineData("Ag== stays within a line", "Ag== stays within a line")]
    [InlineData("cut at MIIEvQIBADANBgkq [and 9 more characters]", "cut at ******** [and 9 more characters]")]
    [InlineData("hkiG9w0BAQEFAASC goes on", "******** goes on")]
    public void A_key_is_masked_when_it_is_printed_by_lines_or_cut(string printed, string shown)
    {
        const string Key = "-----BEGIN PRIVATE KEY-----\nMIIEvQIBADANBgkqhkiG9w0BAQEFAASC\nAg==\n-----END PRIVATE KEY-----\n";
        Assert.Equal(shown, SecretsOf($"private_key={Key}").Hide(printed));
    }

    [Theory]
    [InlineData("""config={"password": "hush\"hush"}""", "hush\"hush", """{"password": "********"}""")]
    [InlineData("""config={'password': 'hush\'hush'}""", "hush'hush", "{'password': '********'}")]
    [InlineData("""jaas=Login required password="hush hush";""", "hush hush", """Login required password="********";""")]
    [InlineData("""kafka={"jaas": "password=\"hush hush\";"}""", "hush hush", """{"jaas": "password=********";"}""")]
    [InlineData("url=db://me:hush%22hush@host", "hush\"hush", "db://me:********@host")]
    [InlineData("""url=db://host?password=hush"hush&ssl=true""", "hush\"hush", "db://host?password=********&ssl=true")]
    [InlineData("spark_conf=spark.db.password=hush\", hush", "hush\", hush", "spark.db.password=********")]
    [InlineData("""credentials={"private_key": "hush\nhush"}""", "hush\nhush", "********")]
    public void A_secret_inside_an_option_is_masked_there_and_as_code_reads_it(string option, string asRead, string shown)
    {
        var secrets = SecretsOf(option);

        Assert.Equal(shown, secrets.Options.Fields.Values.Single().StringValue);
        Assert.Equal("[********]", secrets.Hide($"[{asRead}]"));
    }

    [Fact]
    public void A_secret_that_another_option_or_a_command_quotes_is_masked_there()
    {
        var options = OptionsOf($"password={Awkward}", $"arguments={JsonSerializer.Serialize(new[] { Awkward })}");

        var secrets = new JobSecrets(Pipeline(Subprocess("API_TOKEN='hush up' python")), options, []);

        Assert.Equal("""["********"]""", secrets.Options.Fields["beam:option:arguments:v1"].StringValue);
        Assert.Equal("API_TOKEN='********' python", secrets.Pipeline.Components.Environments["env0"].Payload.ToStringUtf8());
    }

    [Fact]
    public void Each_of_many_secrets_is_masked()
    {
        var values = Enumerable.Range(100, 300).Select(number => $"hush{number}").ToList();
        var secrets = SecretsOf([.. values.Select(value => $"password_{value}={value}")]);
        Assert.DoesNotContain("hush", secrets.Hide(string.Join(' ', values)));
    }

    [Fact]
    public async Task An_escaped_secret_is_in_no_message_failure_refusal_log_or_history()
    {
        await using var server = await StartAsync();
        var options = OptionsOf($"db_password={Awkward}");
        var (id, run) = await server.StartJobAsync(options: options);
        run.Log(Severity.Warn, $"Provision info: {options}");
        run.Fail($"cannot log in with {JsonSerializer.Serialize(Awkward)}");
        await server.EndOfAsync(id);

        // The refusal of a malformed Spark setting quotes it.
        var badOptions = OptionsOf($"db_password={Awkward}", $"spark_conf={Awkward}");
        var refusal = await RefusedAsync(StatusCode.InvalidArgument, () => server.PrepareAsync(options: badOptions));
        await server.RestartAsync();

        var shown = string.Join('\n', [refusal, server.Log.Text, .. await server.StreamAsync(id)]);
        Assert.DoesNotContain("hush", shown);
        Assert.Contains("Provision info", shown);
        Assert.Contains("cannot log in with", shown);
    }

    private static JobSecrets SecretsOf(params string[] options) => new(Pipeline(), OptionsOf(options), []);
}
