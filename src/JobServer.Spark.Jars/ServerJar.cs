using System.IO.Compression;
using System.Text;
using JobServer.Model;
using JobServer.Platform;
using JobServer.Spark.Bridge;

namespace JobServer.Spark.Jars;

/// <summary>
/// Writes a jar that holds the Java bridge and this program. That is how the program reaches a cluster on which nothing is
/// installed. Both parts come from the running process, so they are always of the same version.
/// </summary>
public static class ServerJar
{
    /// <summary>The file in which DriverSecret.java looks for the driver's secret.</summary>
    public const string SecretFileName = "beam-driver-ticket";

    private const string LauncherClass = "jobserver.bridge.Launcher";
    private const string ProgramFolder = "beam-job-server/";

    /// <summary>Writes <c>beam-job-server.jar</c>, on which <c>java -jar</c> starts the server.</summary>
    /// <exception cref="FailureException">It cannot be written.</exception>
    public static void Write(string path) => Write(path, LauncherClass, CompressionLevel.Optimal, addEntries: _ => { });

    /// <summary>Writes the jar for <c>spark-submit</c>. A job is waiting for it, so it is not compressed.</summary>
    /// <param name="driverSecret">Null if the driver gets its secret in another way.</param>
    /// <exception cref="FailureException">It cannot be written.</exception>
    public static void WriteForSubmit(string path, string? driverSecret)
    {
        Write(path, LauncherClass, CompressionLevel.NoCompression, jar =>
        {
            if (driverSecret is not null)
            {
                AddText(jar, SecretFileName, driverSecret);
            }
        });
    }

    /// <summary>The jar is written under another name and then moved, so it appears whole or not at all.</summary>
    internal static void Write(string path, string mainClass, CompressionLevel compression, Action<ZipArchive> addEntries)
    {
        using var bridge = new ZipArchive(BridgeClasses.Open());
        var partialPath = $"{path}.{Guid.NewGuid():N}.partial";
        try
        {
            Directory.CreateDirectory(Path.GetDirectoryName(Path.GetFullPath(path)) ?? path);
            using (var jar = ZipFile.Open(partialPath, ZipArchiveMode.Create))
            {
                AddText(jar, "META-INF/MANIFEST.MF", $"Manifest-Version: 1.0\r\nMain-Class: {mainClass}\r\n\r\n");
                AddBridge(jar, bridge, compression);
                AddProgram(jar, compression);
                addEntries(jar);
            }

            File.Move(partialPath, path, overwrite: true);
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException or ArgumentException)
        {
            throw FailureException.Fatal($"The jar {path} could not be written: {e.Message}", e);
        }
        finally
        {
            Folders.TryDelete(partialPath);
        }
    }

    internal static void AddText(ZipArchive jar, string name, string text) =>
        Add(jar, name, new MemoryStream(Encoding.UTF8.GetBytes(text)), CompressionLevel.Optimal);

    internal static void Add(ZipArchive jar, string name, Stream content, CompressionLevel compression)
    {
        using var entry = jar.CreateEntry(name, compression).Open();
        content.CopyTo(entry);
    }

    private static void AddBridge(ZipArchive jar, ZipArchive bridge, CompressionLevel compression)
    {
        foreach (var entry in bridge.Entries)
        {
            var isFolder = entry.Name.Length == 0;
            if (!isFolder)
            {
                using var content = entry.Open();
                Add(jar, entry.FullName, content, compression);
            }
        }
    }

    private static void AddProgram(ZipArchive jar, CompressionLevel compression)
    {
        var program = ProgramFiles.OfThisProgram();
        AddText(jar, ProgramFolder + "program.properties", program.ToProperties());
        foreach (var (name, path) in program.Files)
        {
            using var content = File.OpenRead(path);
            Add(jar, ProgramFolder + name, content, compression);
        }
    }
}
