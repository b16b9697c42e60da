using System.CommandLine;
using System.Text.Json;
using System.Text.RegularExpressions;
using JobServer.Configuration;
using JobServer.Testing;
using YamlDotNet.RepresentationModel;

namespace JobServer.Tests.Deployment;

/// <summary>What can be checked of docker/ and deploy/ without Docker or a cluster: they parse, and the server takes what they pass it.</summary>
public sealed partial class DeploymentTests
{
    private static readonly string[] Instructions = ["ARG", "COPY", "ENTRYPOINT", "ENV", "EXPOSE", "FROM", "HEALTHCHECK", "RUN", "USER", "VOLUME", "WORKDIR"];

    [Fact]
    public void Every_manifest_parses_and_gives_the_server_flags_that_it_takes()
    {
        var files = new[] { "docker", "deploy" }.SelectMany(folder => Directory.GetFiles(Path.Combine(Repository.Root, folder), "*.yaml", SearchOption.AllDirectories));
        var servers = files.SelectMany(Load).SelectMany(document => document.AllNodes).OfType<YamlMappingNode>()
            .Where(node => Text(node, "image") == "beam-job-server" || Text(node, "mainClass") is not null)
            .ToList();

        Assert.Equal(3, servers.Count);
        foreach (var server in servers)
        {
            var settings = Parse([.. new[] { "command", "args", "arguments" }.SelectMany(key => Items(server, key)).Select(item => item.ToString())]);
            Assert.Contains(Flags.All, settings.IsSet);
            CheckVariables(Items(server, "env").Select(variable => variable["name"].ToString()));
        }
    }

    [Theory]
    [InlineData("Dockerfile")]
    [InlineData("executor.Dockerfile")]
    public void A_Dockerfile_parses_and_does_not_end_as_root(string name)
    {
        var text = File.ReadAllText(Path.Combine(Repository.Root, "docker", name));
        var lines = text.Replace("\\\n", " ", StringComparison.Ordinal).Split('\n').Where(line => line is not ("" or ['#', ..])).ToList();

        Assert.All(lines, line => Assert.Contains(line.Split(' ')[0], Instructions));
        Assert.All(lines.Where(line => line.EndsWith(']')), line => Assert.NotEmpty(JsonDocument.Parse(line[line.IndexOf('[', StringComparison.Ordinal)..]).RootElement.EnumerateArray()));
        Assert.All(CopiedStage().Matches(text), copy => Assert.Contains($" AS {copy.Groups[1]}\n", text));
        Assert.Equal("USER 185", lines.Last(line => line.StartsWith("USER", StringComparison.Ordinal)));
        CheckVariables(text.Split(' ', '=', '\n'));
    }

    [Theory]
    [InlineData("yarn/serve", "cluster", "spark.yarn.queue", "a queue")]
    [InlineData("alluxio/serve", "--spark-master-url=yarn", "spark.executor.extraClassPath", "/a b/client.jar")]
    public async Task A_script_gives_the_server_flags_that_it_takes(string script, string argument, string setting, string value)
    {
        var arguments = await ArgumentsAsync(script, "beam-job-server", argument);

        Assert.Equal("yarn", Parse(arguments).Get(Flags.SparkMasterUrl));
        Assert.Contains(arguments, passed => passed == $"--conf={setting}={value}" || passed == $"--{setting.Split('.')[^1]}={value}");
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
        var printer = "printf '#!/bin/sh\\nprintf \"%%s\\\\n\" \"$@\"\\n' > \"$1\" && chmod +x \"$1\" && exec \"$2\" \"$3\"";
        using var run = new TestProcess("sh", ["-c", printer, "sh", folder[program], Path.Combine(Repository.Root, "deploy", script), argument], new()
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
        var parsed = root.Parse(FlagOptions.Normalize(arguments), FlagOptions.Parser);
        Assert.Empty(parsed.Errors);
        return flags.Read(parsed, _ => null);
    }

    private static void CheckVariables(IEnumerable<string> names) => Assert.All(
        names.Where(name => name.StartsWith("BEAM_JOB_SERVER_", StringComparison.Ordinal)),
        name => Assert.Contains(Flags.All, flag => flag.Variable == name));

    private static IEnumerable<YamlDocument> Load(string path)
    {
        var yaml = new YamlStream();
        yaml.Load(new StringReader(File.ReadAllText(path)));
        Assert.All(yaml.Documents, document => Assert.NotNull(Text((YamlMappingNode)document.RootNode, "kind") ?? Text((YamlMappingNode)document.RootNode, "name")));
        return yaml.Documents;
    }

    private static string? Text(YamlMappingNode node, string key) => node.Children.TryGetValue(key, out var value) ? value.ToString() : null;

    private static IEnumerable<YamlNode> Items(YamlMappingNode node, string key) => node.Children.TryGetValue(key, out var value) ? (YamlSequenceNode)value : [];

    [GeneratedRegex(@"--from=(\w+)")]
    private static partial Regex CopiedStage();
}
