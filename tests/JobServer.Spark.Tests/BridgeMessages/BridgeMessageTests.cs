using System.Globalization;
using JobServer.Spark.Bridge;
using JobServer.Spark.Bridge.Messages;
using JobServer.Spark.Tests.Support;
using JobServer.Testing;

namespace JobServer.Spark.Tests.BridgeMessages;

/// <summary>
/// Each message of the bridge is written twice, in C# and in Java. These tests hold both to the bytes in golden-bytes.txt. A new
/// message needs an entry there, and a sample in MessageSamples.cs and in MessageSamples.java.
/// </summary>
public sealed class BridgeMessageTests
{
    private const string JavaOnlyPrefix = "java:";

    private static readonly string Folder = Path.Combine(Repository.Root, "tests", "JobServer.Spark.Tests", "BridgeMessages");
    private static readonly string GoldenFile = Path.Combine(Folder, "golden-bytes.txt");
    private static readonly Dictionary<string, string> GoldenHex = ReadGoldenFile();
    private static readonly Type[] BridgeTypes = typeof(IBridgeMessage).Assembly.GetTypes();

    public static TheoryData<string> SampleNames => [.. MessageSamples.ByName.Keys];

    [Theory]
    [MemberData(nameof(SampleNames))]
    public void A_message_is_written_as_its_golden_bytes(string name) => Assert.Equal(GoldenHex[name], HexOf(MessageSamples.ByName[name]));

    /// <summary>The fields of a sample differ, so a reader that mixes them up does not give the same bytes back.</summary>
    [Theory]
    [MemberData(nameof(SampleNames))]
    public void A_message_is_read_from_its_golden_bytes(string name)
    {
        var reader = new PayloadReader(Convert.FromHexString(GoldenHex[name]));
        var readFrom = MessageSamples.ByName[name].GetType().GetMethod(nameof(Hello.ReadFrom))!;

        var message = (IBridgeMessage)readFrom.Invoke(null, [reader])!;

        Assert.Equal(GoldenHex[name], HexOf(message));
        Assert.True(reader.AtEnd);
    }

    [Fact]
    public void Every_message_has_a_sample()
    {
        var messageTypes = BridgeTypes.Where(type => !type.IsInterface && type.IsAssignableTo(typeof(IBridgeMessage)));
        var sampledTypes = MessageSamples.ByName.Values.Select(sample => sample.GetType());

        // A bare command has no bytes, and only its kind is checked.
        Assert.Equal([typeof(BareCommand)], messageTypes.Except(sampledTypes));
    }

    [Fact]
    public void Every_other_golden_entry_is_the_number_of_a_kind_an_operation_or_a_status()
    {
        var numbers = new Dictionary<string, string>();
        foreach (var type in BridgeTypes.Where(type => type.IsEnum && type.Namespace == typeof(IBridgeMessage).Namespace))
        {
            foreach (var name in Enum.GetNames(type))
            {
                var number = Convert.ToInt32(Enum.Parse(type, name), CultureInfo.InvariantCulture);
                numbers[$"{type.Name}.{name}"] = $"{number:x2}";
            }
        }

        var golden = GoldenHex
            .Where(entry => !entry.Key.StartsWith(JavaOnlyPrefix, StringComparison.Ordinal))
            .Where(entry => !MessageSamples.ByName.ContainsKey(entry.Key));
        Assert.Equal(golden.ToDictionary(), numbers);
    }

    [Fact]
    public void Each_command_is_sent_as_the_kind_that_it_is_named_after()
    {
        var commands = MessageSamples.ByName.Values.OfType<IDriverCommand>();
        Assert.All(commands, command => Assert.StartsWith(command.Kind.ToString(), command.GetType().Name));
    }

    [Fact]
    public void A_message_that_is_cut_short_is_refused()
    {
        var whole = PayloadWriter.Encode(MessageSamples.ByName[nameof(DefineCommand)]);
        for (var length = 0; length < whole.Length; length++)
        {
            Assert.Throws<IOException>(() => PayloadReader.Decode<DefineCommand>(whole[..length]));
        }
    }

    [SkippableFact]
    public async Task The_Java_bridge_writes_and_reads_the_same_bytes()
    {
        TestSpark.NeedBridge();
        using var folder = new TempFolder();
        var bridge = folder["bridge.jar"];
        await using (var file = File.Create(bridge))
        {
            await using var classes = BridgeClasses.Open();
            await classes.CopyToAsync(file);
        }

        string[] options = ["-Xlint:all", "-Werror", "-proc:none", "-encoding", "UTF-8", "-cp", bridge, "-d", folder.Path];
        await new TestProcess("javac", [.. options, .. Directory.GetFiles(Folder, "*.java")]).SucceedsAsync();

        var classPath = $"{folder.Path}{Path.PathSeparator}{bridge}";
        var output = await new TestProcess("java", ["-cp", classPath, "BridgeMessageCheck", GoldenFile, bridge]).SucceedsAsync();
        Assert.Contains($"All {GoldenHex.Count} entries match.", output);
    }

    private static string HexOf(IBridgeMessage message) => Convert.ToHexStringLower(PayloadWriter.Encode(message).Span);

    /// <returns>The hex of each entry, by its name.</returns>
    private static Dictionary<string, string> ReadGoldenFile()
    {
        var entries = new Dictionary<string, string>();
        var name = "";
        foreach (var line in File.ReadLines(GoldenFile))
        {
            var words = line.Split('#')[0].Split(' ');

            // A line that is indented has nothing before its first space, and continues the entry above.
            if (words[0].Length > 0)
            {
                name = words[0];
                entries.Add(name, "");
            }

            if (words.Length > 1)
            {
                entries[name] += string.Concat(words[1..]);
            }
        }

        return entries;
    }
}
