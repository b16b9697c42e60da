using System.Runtime.InteropServices;
using System.Text.Json;

namespace JobServer.Spark.Jars;

/// <summary>
/// The files of the running program, for a <see cref="ServerJar"/> to carry: the native executable, or else the assemblies.
/// UnpackedProgram.java unpacks them.
/// </summary>
/// <param name="Main">The name of the file to run.</param>
/// <param name="Files">The local path of each file, by its name in the jar.</param>
/// <param name="DotnetFolder">Where this machine has <c>dotnet</c>, or null if the program is native.</param>
internal sealed record ProgramFiles(string Main, IReadOnlyDictionary<string, string> Files, string? DotnetFolder)
{
    private const string ProgramName = "beam-job-server";
    private const string DepsFile = ProgramName + ".deps.json";
    private const int Format = 1;

    /// <summary>Such as linux-x64. The bridge works out the same name on each host, and compares the two.</summary>
    public static string Platform { get; } = $"{SystemName()}-{RuntimeInformation.ProcessArchitecture.ToString().ToLowerInvariant()}";

    public static ProgramFiles OfThisProgram()
    {
        // Only the .NET host sets this. Asking whether dynamic code is supported would not do, because a project that is meant
        // for Native AOT turns that off even when it runs on the .NET host.
        var isNative = AppContext.GetData("TRUSTED_PLATFORM_ASSEMBLIES") is null;
        return isNative ? OfNativeExecutable() : OfAssemblies();
    }

    /// <summary>The text of program.properties, which the bridge reads before it unpacks the files.</summary>
    public string ToProperties()
    {
        var text = $"format={Format}\nplatform={Platform}\nmain={Main}\nfiles={string.Join(',', Files.Keys)}\n";
        if (DotnetFolder is not null)
        {
            // In a Java properties file, a backslash starts an escape.
            var escapedFolder = DotnetFolder.Replace(@"\", @"\\", StringComparison.Ordinal);
            text += $"dotnet={escapedFolder}\n";
        }

        return text;
    }

    private static string SystemName()
    {
        if (OperatingSystem.IsWindows())
        {
            return "win";
        }

        return OperatingSystem.IsMacOS() ? "osx" : "linux";
    }

    private static ProgramFiles OfNativeExecutable()
    {
        var main = OperatingSystem.IsWindows() ? ProgramName + ".exe" : ProgramName;
        var files = FindInProgramFolder(["libe_sqlite3.so", "libe_sqlite3.dylib", "e_sqlite3.dll"]);
        files[main] = Environment.ProcessPath!;
        return new ProgramFiles(main, files, DotnetFolder: null);
    }

    private static ProgramFiles OfAssemblies()
    {
        // The runtime is in DOTNET/shared/Microsoft.NETCore.App/VERSION.
        var dotnetFolder = Path.GetFullPath(Path.Combine(RuntimeEnvironment.GetRuntimeDirectory(), "..", "..", ".."));
        var files = FindInProgramFolder([DepsFile, ProgramName + ".runtimeconfig.json", .. ListDependencies()]);
        return new ProgramFiles(ProgramName + ".dll", files, dotnetFolder);
    }

    /// <returns>The path of each of these files that exists, by its name.</returns>
    private static Dictionary<string, string> FindInProgramFolder(IEnumerable<string> names)
    {
        var paths = new Dictionary<string, string>();
        foreach (var name in names)
        {
            var path = Path.Combine(AppContext.BaseDirectory, name);
            if (File.Exists(path))
            {
                paths[name] = path;
            }
        }

        return paths;
    }

    /// <summary>Reads the names of the program's assemblies and native libraries from its deps.json.</summary>
    private static List<string> ListDependencies()
    {
        using var deps = JsonDocument.Parse(File.ReadAllBytes(Path.Combine(AppContext.BaseDirectory, DepsFile)));
        var names = new List<string>();
        foreach (var target in deps.RootElement.GetProperty("targets").EnumerateObject())
        {
            foreach (var library in target.Value.EnumerateObject())
            {
                names.AddRange(ListFilesOf(library.Value));
            }
        }

        return names;
    }

    private static IEnumerable<string> ListFilesOf(JsonElement library)
    {
        foreach (var section in library.EnumerateObject())
        {
            if (section.Name is not ("runtime" or "native" or "runtimeTargets"))
            {
                continue;
            }

            foreach (var file in section.Value.EnumerateObject())
            {
                if (section.Name != "runtimeTargets")
                {
                    // The build puts these straight into the program's folder, whatever path they have in their package.
                    yield return Path.GetFileName(file.Name);
                }
                else if (IsForThisMachine(file.Value.GetProperty("rid").GetString()))
                {
                    yield return file.Name;
                }
            }
        }
    }

    /// <summary>Native libraries come for dozens of platforms. Only the server uses them, so only this machine's are taken.</summary>
    private static bool IsForThisMachine(string? runtimeIdentifier)
    {
        var family = OperatingSystem.IsWindows() ? "win" : "unix";
        string?[] matching = [Platform, RuntimeInformation.RuntimeIdentifier, SystemName(), family];
        return matching.Contains(runtimeIdentifier);
    }
}
