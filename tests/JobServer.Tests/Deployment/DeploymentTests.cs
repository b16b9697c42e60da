using System.CommandLine;
using System.Text.Json;
using System.Text.RegularExpressions;
using JobServer.Configuration;
using JobServer.Testing;
using YamlDotNet.RepresentationModel;

namespace JobServer.Tests.Deployment;

/// <summary>
/// What can be checked of docker/ and deploy/ without Docker or a cluster: the files parse, and the server takes what they pass it.
/// </summary>
public sealed partial class DeploymentTests
{
    private static readonly string[] DockerInstructions =
        ["ARG", "COPY", "ENTRYPOINT", "ENV", "EXPOSE", "FROM", "HEALTHCHECK", "RUN", "USER", "VOLUME", "WORKDIR"];

    [Fact]
    public void Every_manifest_parses_and_gives_the_server_flags_that_it_takes()
    {
        var documents = ManifestsIn("docker").Concat(ManifestsIn("deploy")).SelectMany(Load);
        var mappings = documents.SelectMany(document => document.AllNodes).OfType<YamlMappingNode>();
        var servers = mappings.Where(StartsServer).ToList();

        Assert.Equal(3, servers.Count);
        foreach (var server in servers)
        {
            // Compose, Kubernetes and the Spark operator each have their own key for arguments.
            YamlNode[] arguments = [.. Items(server, "command"), .. Items(server, "args"), .. Items(server, "arguments")];
            var settings = Parse([.. arguments.Select(argument => argument.ToString())]);
            Assert.Contains(Flags.All, settings.IsSet);
            AssertVariablesAreFlags(Items(server, "env").Select(variable => variable["name"].ToString()));
        }
    }

    [Theory]
    [InlineData("Dockerfile")]
    [InlineData("executor.Dockerfile")]
    public void A_Dockerfile_parses_and_does_not_end_as_root(string name)
    {
        var text = File.ReadAllText(Path.Combine(Repository.Root, "docker", name));
        var joinedLines = text.Replace("\\\n", " ", StringComparison.Ordinal).Split('\n');
        var instructions = joinedLines.Where(line => line.Length > 0 && !line.StartsWith('#')).ToList();

        Assert.All(instructions, line => Assert.Contains(line.Split(' ')[0], DockerInstructions));

        // Docker takes a list that is not valid JSON for a shell command, without a word.
        foreach (var line in instructions.Where(line => line.EndsWith(']')))
        {
            using var list = JsonDocument.Parse(line[line.IndexOf('[', StringComparison.Ordinal)..]);
            Assert.NotEmpty(list.RootElement.EnumerateArray());
        }

        Assert.All(CopiedStage().Matches(text), copy => Assert.Contains($" AS {copy.Groups[1]}\n", text));
        Assert.Equal("USER 185", instructions.Last(line => line.StartsWith("USER", StringComparison.Ordinal)));
        AssertVariablesAreFlags(text.Split(' ', '=', '\n'));
    }

    [Theory]
    [InlineData("yarn/serve", "cluster", "spark.yarn.queue", "a queue")]
    [InlineData("alluxio/serve", "--spark-master-url=yarn", "spark.executor.extraClassPath", "/a b/client.jar")]
    public async Task A_script_gives_the_server_flags_that_it_takes(string script, string argument, string setting, string value)
    {
        var arguments = await ArgumentsAsync(script, "beam-job-server", argument);

        Assert.Equal("yarn", Parse(arguments).Get(Flags.SparkMasterUrl));
        var asConf = $"--conf={setting}={value}";
        var asOwnFlag = $"--{setting.Split('.')[^1]}={value}";
        Assert.Contains(arguments, passed => passed == asConf || passed == asOwnFlag);
    }

    [Fact]
    public async Task The_YARN_script_for_job_jars_names_their_main_class()
    {
        var arguments = await ArgumentsAsync("yarn/submit", "spark-submit", "my job.jar");
        Assert.Equal(["--class", "org.apache.beam.runners.spark.SparkPipelineRunner", "my job.jar"], arguments[^3..]);
    }

    /// <summary>Runs a script against a program that only prints its arguments.</summary>
    private static async Task<string[]> ArgumentsAsync(string script, string program, string argument)
    {
        using var folder = new TempFolder();

        // The shell writes the stand-in itself. A file that this process had open for writing could still be busy when it is run.
        const string WriteStandInAndRun = """
            printf '#!/bin/sh\nprintf "%%s\\n" "$@"\n' > "$1" && chmod +x "$1" && exec "$2" "$3"
            """;
        var scriptPath = Path.Combine(Repository.Root, "deploy", script);
        using var run = new TestProcess("sh", ["-c", WriteStandInAndRun, "sh", folder[program], scriptPath, argument], new()
        {
            ["PATH"] = $"{folder.Path}:{Environment.GetEnvironmentVariable("PATH")}",
            ["HADOOP_CONF_DIR"] = folder.Path,
            ["QUEUE"] = "a queue",
            ["PYTHON_ARCHIVE"] = "python.tar.gz",
            ["BOOT"] = "boot",
            ["ALLUXIO_CLIENT_JAR"] = "/a b/client.jar",
            ["ALLUXIO_MASTERS"] = "a:19998,b:19998",
        });
        Assert.True(await run.WaitAsync() == 0, run.Output);
        return run.Output.Split('\n');
    }

    private static ServerSettings Parse(string[] arguments)
    {
        var root = new RootCommand();
        var flags = new FlagOptions(root);
        var parsed = root.Parse(FlagOptions.NormalizeSpellings(arguments), FlagOptions.ParserSettings);
        Assert.Empty(parsed.Errors);
        return flags.Read(parsed, _ => null);
    }

    private static void AssertVariablesAreFlags(IEnumerable<string> names)
    {
        foreach (var name in names.Where(name => name.StartsWith("BEAM_JOB_SERVER_", StringComparison.Ordinal)))
        {
            Assert.Contains(Flags.All, flag => flag.Variable == name);
        }
    }

    private static string[] ManifestsIn(string folder) =>
        Directory.GetFiles(Path.Combine(Repository.Root, folder), "*.yaml", SearchOption.AllDirectories);

    /// <summary>Whether it is a container of the server's image, or a SparkApplication that runs a job jar.</summary>
    private static bool StartsServer(YamlMappingNode node) =>
        Text(node, "image") == "beam-job-server" || Text(node, "mainClass") is not null;

    private static IEnumerable<YamlDocument> Load(string path)
    {
        var yaml = new YamlStream();
        yaml.Load(new StringReader(File.ReadAllText(path)));
        foreach (var document in yaml.Documents)
        {
            // A Kubernetes object has a kind, and a Compose file a name.
            var root = (YamlMappingNode)document.RootNode;
            Assert.NotNull(Text(root, "kind") ?? Text(root, "name"));
        }

        return yaml.Documents;
    }

    private static string? Text(YamlMappingNode node, string key) =>
        node.Children.TryGetValue(key, out var value) ? value.ToString() : null;

    private static IEnumerable<YamlNode> Items(YamlMappingNode node, string key) =>
        node.Children.TryGetValue(key, out var value) ? (YamlSequenceNode)value : [];

    [GeneratedRegex(@"--from=(\w+)")]
    private static partial Regex CopiedStage();
}
