using System.IO.Compression;
using System.Text;
using JobServer.Model;
using JobServer.Platform;
using JobServer.Spark.Bridge;

namespace JobServer.Spark.Jars;

/// <summary>A jar of the bridge and this program. Each is put together from the running program, so the two always match.</summary>
public static class ServerJar
{
    public const string TicketName = "beam-driver-ticket";
    private const string Launcher = "jobserver.bridge.Launcher";
    private const string ProgramFolder = "beam-job-server/";

    /// <summary>Writes <c>beam-job-server.jar</c>, on which <c>java -jar</c> starts the server.</summary>
    /// <exception cref="FailureException">It cannot be written.</exception>
    public static void Write(string path) => Write(path, Launcher, CompressionLevel.Optimal, _ => { });

    /// <summary>A job is waiting for this one, so it is not compressed.</summary>
    public static void WriteForSubmit(string path, string? ticket) => Write(path, Launcher, CompressionLevel.NoCompression, jar =>
    {
        if (ticket is not null)
        {
            AddText(jar, TicketName, ticket);
        }
    });

    /// <summary>The jar appears whole or not at all.</summary>
    internal static void Write(string path, string mainClass, CompressionLevel compression, Action<ZipArchive> addMore)
    {
        using var bridge = new ZipArchive(BridgeClasses.Open());
        var partial = $"{path}.{Guid.NewGuid():N}.partial";
        try
        {
            Directory.CreateDirectory(Path.GetDirectoryName(Path.GetFullPath(path)) ?? path);
            using (var jar = ZipFile.Open(partial, ZipArchiveMode.Create))
            {
                AddText(jar, "META-INF/MANIFEST.MF", $"Manifest-Version: 1.0\r\nMain-Class: {mainClass}\r\n\r\n");
                foreach (var entry in bridge.Entries.Where(entry => entry.Name.Length > 0))
                {
                    using var content = entry.Open();
                    Add(jar, entry.FullName, content, compression);
                }

                var program = ProgramFiles.OfThisProgram();
                AddText(jar, ProgramFolder + "program.properties", program.Properties);
                foreach (var (name, file) in program.Files)
                {
                    using var content = File.OpenRead(file);
                    Add(jar, ProgramFolder + name, content, compression);
                }

                addMore(jar);
            }

            File.Move(partial, path, overwrite: true);
        }
        catch (Exception error) when (error is IOException or UnauthorizedAccessException or ArgumentException)
        {
            throw FailureException.Fatal($"The jar {path} could not be written: {error.Message}", error);
        }
        finally
        {
            Folders.TryDelete(partial);
        }
    }

    internal static void AddText(ZipArchive jar, string name, string text) =>
        Add(jar, name, new MemoryStream(Encoding.UTF8.GetBytes(text)), CompressionLevel.Optimal);

    internal static void Add(ZipArchive jar, string name, Stream content, CompressionLevel compression)
    {
        using var entry = jar.CreateEntry(name, compression).Open();
        content.CopyTo(entry);
    }
}
