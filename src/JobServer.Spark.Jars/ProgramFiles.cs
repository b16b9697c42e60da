using System.Runtime.InteropServices;
using System.Text.Json;

namespace JobServer.Spark.Jars;

/// <summary>The files of the running program, which a jar carries: the native executable, or else its assemblies.</summary>
/// <param name="Files">The local path of each, by its name in the jar.</param>
/// <param name="DotnetFolder">Where this machine has <c>dotnet</c>, or null if the program is native.</param>
internal sealed record ProgramFiles(string Main, IReadOnlyDictionary<string, string> Files, string? DotnetFolder)
{
    private const string Name = "beam-job-server";
    private const int Format = 1;

    /// <summary>As the bridge works it out on each host, such as linux-x64.</summary>
    public static string Platform { get; } =
        $"{(OperatingSystem.IsWindows() ? "win" : OperatingSystem.IsMacOS() ? "osx" : "linux")}-{RuntimeInformation.ProcessArchitecture.ToString().ToLowerInvariant()}";

    /// <summary>What the bridge reads before it unpacks them.</summary>
    public string Properties => string.Join('\n', [
        $"format={Format}",
        $"platform={Platform}",
        $"main={Main}",
        $"files={string.Join(',', Files.Keys)}",
        DotnetFolder is null ? "" : $"dotnet={DotnetFolder.Replace("\\", "\\\\", StringComparison.Ordinal)}\n"]);

    public static ProgramFiles OfThisProgram()
    {
        // Only the .NET host sets this. A build for Native AOT turns dynamic code off even when it runs on that host.
        if (AppContext.GetData("TRUSTED_PLATFORM_ASSEMBLIES") is null)
        {
            var main = OperatingSystem.IsWindows() ? Name + ".exe" : Name;
            var files = Beside(["libe_sqlite3.so", "libe_sqlite3.dylib", "e_sqlite3.dll"]);
            files[main] = Environment.ProcessPath!;
            return new(main, files, null);
        }

        var dotnet = Path.GetFullPath(Path.Combine(RuntimeEnvironment.GetRuntimeDirectory(), "..", "..", ".."));
        return new(Name + ".dll", Beside([Name + ".deps.json", Name + ".runtimeconfig.json", .. Dependencies()]), dotnet);
    }

    private static Dictionary<string, string> Beside(IEnumerable<string> names) =>
        names.Distinct().Select(name => KeyValuePair.Create(name, Path.Combine(AppContext.BaseDirectory, name))).Where(file => File.Exists(file.Value)).ToDictionary();

    // Native libraries come for dozens of platforms. Only the server itself uses them, so only this machine's are taken.
    private static List<string> Dependencies()
    {
        using var deps = JsonDocument.Parse(File.ReadAllBytes(Path.Combine(AppContext.BaseDirectory, Name + ".deps.json")));
        var assets = deps.RootElement.GetProperty("targets").EnumerateObject()
            .SelectMany(target => target.Value.EnumerateObject())
            .SelectMany(library => library.Value.EnumerateObject()).ToList();
        string[] here = [Platform, RuntimeInformation.RuntimeIdentifier, Platform.Split('-')[0], OperatingSystem.IsWindows() ? "win" : "unix"];
        return
        [
            .. assets.Where(kind => kind.Name is "runtime" or "native").SelectMany(kind => kind.Value.EnumerateObject()).Select(file => Path.GetFileName(file.Name)),
            .. assets.Where(kind => kind.Name == "runtimeTargets").SelectMany(kind => kind.Value.EnumerateObject())
                .Where(file => here.Contains(file.Value.GetProperty("rid").GetString())).Select(file => file.Name),
        ];
    }
}
