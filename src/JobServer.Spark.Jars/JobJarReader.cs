using System.IO.Compression;
using System.IO.Hashing;
using System.Security.Cryptography;
using Google.Protobuf;
using Google.Protobuf.WellKnownTypes;
using JobServer.Model;
using JobServer.Platform;
using JobServer.Protocol.Pipelines;

namespace JobServer.Spark.Jars;

/// <param name="Pipeline">As if staged: each dependency is a file artifact whose sha256 is a key of <paramref name="Artifacts"/>.</param>
/// <param name="Artifacts">The local file of each artifact, by SHA-256.</param>
public sealed record PackedJob(string Name, Pipeline Pipeline, Struct Options, IReadOnlyDictionary<string, string> Artifacts);

/// <summary>Reads a job jar, made by this program or by an SDK. No name in it becomes a path, and no size in it is believed.</summary>
/// <param name="artifactFolder">Where artifacts are unpacked.</param>
/// <param name="maxPipelineBytes">Of the pipeline as protobuf. Its JSON may be three times that.</param>
public sealed class JobJarReader(string artifactFolder, long maxPipelineBytes, long maxArtifactBytes)
{
    private const string EmbeddedType = "beam:artifact:type:embedded:v1";
    private const int MaxManifestBytes = 1 << 20;

    private static readonly JsonParser Parser = new(JsonParser.Settings.Default.WithIgnoreUnknownFields(true));

    private readonly Dictionary<string, ZipArchiveEntry> entries = [];
    private readonly Dictionary<string, string> artifacts = [];
    private readonly Dictionary<string, string> hashes = [];
    private long artifactBytes;

    /// <param name="jobName">Which of the jar's jobs, if not its default one.</param>
    /// <exception cref="FailureException">The jar is damaged, is of a newer format, or cannot be unpacked.</exception>
    public PackedJob Read(string path, string? jobName = null)
    {
        try
        {
            using var jar = ZipFile.OpenRead(path);

            // An SDK appends to a jar, and of two entries with one name the later counts.
            jar.Entries.ToList().ForEach(entry => entries[entry.FullName] = entry);
            var folder = $"{JobJar.Root}/{jobName = ChooseJob(jobName)}";
            var limit = Math.Min(maxPipelineBytes * 3, 1000 << 20);
            var options = ReadJson<Struct>($"{folder}/pipeline-options.json", limit);
            var pipeline = JobJar.MapArtifacts(ReadJson<Pipeline>($"{folder}/pipeline.json", limit), Unpack);
            return new PackedJob(jobName, pipeline, options, artifacts);
        }
        catch (Exception error) when (error is InvalidDataException or IOException or UnauthorizedAccessException or NotSupportedException or ArgumentException)
        {
            throw FailureException.Fatal($"The job jar {path} cannot be read: {error.Message}", error);
        }
    }

    private static void Copy(ZipArchiveEntry entry, Stream target, long limit, string flag)
    {
        using var content = entry.Open();
        var (crc, buffer) = (new Crc32(), new byte[16 << 10]);
        for (int length; (length = content.Read(buffer)) > 0;)
        {
            if ((limit -= length) < 0)
            {
                throw new InvalidDataException($"{entry.FullName} is over the limit ({flag}).");
            }

            crc.Append(buffer.AsSpan(0, length));
            target.Write(buffer, 0, length);
        }

        if (crc.GetCurrentHashAsUInt32() != entry.Crc32)
        {
            throw new InvalidDataException($"{entry.FullName} is damaged: its checksum is wrong.");
        }
    }

    private string ChooseJob(string? wanted)
    {
        var manifest = ReadJson<Struct>(JobJar.Manifest, MaxManifestBytes).Fields;

        // Jars that an SDK puts together state no version, and are of the first.
        if (manifest.GetValueOrDefault("formatVersion") is { NumberValue: not JobJar.FormatVersion } version)
        {
            throw new InvalidDataException($"its format is version {(version.HasNumberValue ? version.NumberValue : version.StringValue)}, "
                + $"and this beam-job-server reads version {JobJar.FormatVersion}. Run it with the version that made it.");
        }

        var name = wanted ?? manifest.GetValueOrDefault("defaultJobName")?.StringValue;
        if (!entries.ContainsKey($"{JobJar.Root}/{name}/pipeline.json"))
        {
            var present = entries.Keys.Select(key => key.Split('/') is [JobJar.Root, var job, "pipeline.json"] ? job : null).OfType<string>();
            throw new InvalidDataException($"it has no job named '{name}'. Its jobs are: {string.Join(", ", present.DefaultIfEmpty("none"))}.");
        }

        return name ?? "";
    }

    private ZipArchiveEntry Entry(string name) => entries.GetValueOrDefault(name) ?? throw new InvalidDataException($"it has no {name}.");

    private T ReadJson<T>(string name, long limit)
        where T : IMessage, new()
    {
        using var json = new MemoryStream();
        Copy(Entry(name), json, limit, "--max-pipeline-size");
        json.Position = 0;
        try
        {
            return Parser.Parse<T>(new StreamReader(json));
        }
        catch (Exception error) when (error is IOException or InvalidOperationException or ArgumentException or FormatException or InvalidCastException or OverflowException)
        {
            throw new InvalidDataException($"{name} is malformed: {error.Message}", error);
        }
    }

    private ArtifactFilePayload Unpack(ArtifactInformation artifact)
    {
        if (artifact.TypeUrn == EmbeddedType)
        {
            var embedded = Store(EmbeddedFilePayload.Parser.ParseFrom(artifact.TypePayload).Data.WriteTo);
            return new ArtifactFilePayload { Path = $"{embedded}/artifact", Sha256 = embedded };
        }

        var path = artifact.TypeUrn == JobJar.FileType ? ArtifactFilePayload.Parser.ParseFrom(artifact.TypePayload).Path : artifact.TypeUrn;
        if (!path.StartsWith(JobJar.ClassPath, StringComparison.Ordinal))
        {
            throw new InvalidDataException($"the artifact {path} is not inside it.");
        }

        var entry = Entry(path[JobJar.ClassPath.Length..].TrimStart('/'));
        if (!hashes.TryGetValue(entry.FullName, out var sha256))
        {
            sha256 = hashes[entry.FullName] = Store(file => Copy(entry, file, maxArtifactBytes - artifactBytes, "--max-artifact-size"));
        }

        var name = string.Concat(entry.Name.TakeLast(120).Select(letter => char.IsAsciiLetterOrDigit(letter) || letter is '.' or '-' or '+' ? letter : '_'));
        return new ArtifactFilePayload { Path = $"{sha256}/{(name.Trim('.').Length > 0 ? name : "artifact")}", Sha256 = sha256 };
    }

    private string Store(Action<Stream> write)
    {
        using var file = File.Create(Folders.NewFilePath(artifactFolder));
        write(file);
        artifactBytes += file.Length;
        file.Position = 0;
        var sha256 = Convert.ToHexStringLower(SHA256.HashData(file));
        artifacts.TryAdd(sha256, file.Name);
        return sha256;
    }
}
