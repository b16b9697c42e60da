using System.Text.RegularExpressions;
using JobServer.Testing;

namespace JobServer.Tests.EndToEnd;

/// <summary>Starts programs that use Beam's own SDKs. If the SDK is not installed, the calling test is skipped.</summary>
internal static partial class RealSdks
{
    private static readonly string NodeModules = Path.Combine(Repository.Root, "examples/typescript/node_modules");

    public static TestProcess Python(string example, params string[] arguments) =>
        PythonSdk.Start([Path.Combine(Repository.Root, "examples/python", example), .. arguments]);

    public static TestProcess Node(string script, params string[] arguments)
    {
        RequireTypeScript();
        var variables = new Dictionary<string, string?> { ["NODE_PATH"] = NodeModules };
        return new TestProcess("node", [Path.Combine(Repository.Root, script), .. arguments], variables);
    }

    public static void RequireTypeScript()
    {
        var isBuilt = Directory.Exists(NodeModules) && Directory.Exists(Path.Combine(Repository.Root, "examples/typescript/dist"));
        Tools.Require(isBuilt, "examples/typescript has not been installed and built, as scripts/test does.");
    }

    /// <summary>Waits for success, and returns the lines that look like <c>word: count</c>.</summary>
    public static async Task<string[]> CountsAsync(this TestProcess program)
    {
        var exitCode = await program.WaitAsync();
        Assert.True(exitCode == 0, program.Output);
        return [.. CountLine().Matches(program.Output).Select(line => line.Value)];
    }

    [GeneratedRegex(@"^[A-Za-z']+: \d+$", RegexOptions.Multiline)]
    private static partial Regex CountLine();
}
