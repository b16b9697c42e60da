using System.IO.Compression;
using System.IO.Hashing;
using System.Security.Cryptography;
using Google.Protobuf;
using Google.Protobuf.WellKnownTypes;
using JobServer.Model;
using JobServer.Platform;
using JobServer.Protocol.Pipelines;

namespace JobServer.Spark.Jars;

/// <summary>
/// Reads one job jar, which this program or an SDK has made, for the jar's coordinator. The jar is not trusted: no name in it is
/// used as a local path, and sizes are counted while unpacking, whatever the jar states.
/// </summary>
/// <param name="artifactFolder">Where artifacts are unpacked.</param>
/// <param name="maxPipelineBytes">The limit on the pipeline as protobuf. Its JSON may be larger.</param>
/// <param name="maxArtifactBytes">The limit on all the artifacts together.</param>
public sealed class JobJarReader(string artifactFolder, long maxPipelineBytes, long maxArtifactBytes)
{
    private const string EmbeddedType = "beam:artifact:type:embedded:v1";
    private const string DefaultFileName = "artifact";
    private const int MaxFileNameLength = 120;
    private const int MaxManifestBytes = 1 << 20;
    private const int JsonBytesPerProtobufByte = 3;
    private const int MaxJsonBytes = 1000 << 20;
    private const int CopyBufferBytes = 16 << 10;

    private static readonly JsonParser Parser = new(JsonParser.Settings.Default.WithIgnoreUnknownFields(true));

    private readonly Dictionary<string, ZipArchiveEntry> _entries = [];
    private readonly Dictionary<string, string> _pathsBySha256 = [];
    private readonly Dictionary<string, string> _sha256ByEntry = [];
    private long _unpackedBytes;

    /// <param name="jobName">Which of the jar's jobs to read, or null for its default one.</param>
    /// <exception cref="FailureException">The jar is damaged, is of a newer format, or cannot be unpacked.</exception>
    public PackedJob Read(string path, string? jobName = null)
    {
        try
        {
            using var jar = ZipFile.OpenRead(path);
            foreach (var entry in jar.Entries)
            {
                // An SDK appends to a jar, so of two entries with the same name, the later one counts.
                _entries[entry.FullName] = entry;
            }

            return ReadJob(ChooseJob(jobName));
        }
        catch (Exception e)
            when (e is InvalidDataException or IOException or UnauthorizedAccessException or NotSupportedException or ArgumentException)
        {
            throw FailureException.Fatal($"The job jar {path} cannot be read: {e.Message}", e);
        }
    }

    /// <summary>Unpacks an entry and verifies its checksum, which .NET's zip reader does not do.</summary>
    /// <param name="limitFlag">The flag that raises the limit, for the error message.</param>
    private static void CopyEntry(ZipArchiveEntry entry, Stream target, long maxBytes, string limitFlag)
    {
        using var content = entry.Open();
        var checksum = new Crc32();
        var buffer = new byte[CopyBufferBytes];
        var copiedBytes = 0L;
        while (true)
        {
            var length = content.Read(buffer);
            if (length == 0)
            {
                break;
            }

            copiedBytes += length;
            if (copiedBytes > maxBytes)
            {
                throw new InvalidDataException($"{entry.FullName} is over the limit ({limitFlag}).");
            }

            checksum.Append(buffer.AsSpan(0, length));
            target.Write(buffer, 0, length);
        }

        if (checksum.GetCurrentHashAsUInt32() != entry.Crc32)
        {
            throw new InvalidDataException($"{entry.FullName} is damaged: its checksum is wrong.");
        }
    }

    /// <summary>A harness may store an artifact under this name. The end of a long name is kept, as that has the extension.</summary>
    private static string ToSafeFileName(string name)
    {
        var characters = name.TakeLast(MaxFileNameLength);
        var safeName = string.Concat(characters.Select(c => char.IsAsciiLetterOrDigit(c) || c is '.' or '-' or '+' ? c : '_'));
        return safeName.Trim('.').Length > 0 ? safeName : DefaultFileName;
    }

    private static void CheckFormatVersion(Struct manifest)
    {
        // A jar that an SDK has put together states no version, and is of the first.
        if (!manifest.Fields.TryGetValue("formatVersion", out var version) || version.NumberValue == JobJar.FormatVersion)
        {
            return;
        }

        var stated = version.HasNumberValue ? $"{version.NumberValue}" : version.StringValue;
        throw new InvalidDataException(
            $"its format is version {stated}, and this beam-job-server reads version {JobJar.FormatVersion}. "
            + "Run it with the version that made it.");
    }

    private string ChooseJob(string? requestedName)
    {
        var manifest = ReadJson<Struct>(JobJar.Manifest, MaxManifestBytes);
        CheckFormatVersion(manifest);

        var name = requestedName ?? manifest.Fields.GetValueOrDefault("defaultJobName")?.StringValue ?? "";
        if (!_entries.ContainsKey($"{JobJar.Root}/{name}/{JobJar.PipelineFile}"))
        {
            var present = string.Join(", ", JobNames().DefaultIfEmpty("none"));
            throw new InvalidDataException($"it has no job named '{name}'. Its jobs are: {present}.");
        }

        return name;
    }

    private IEnumerable<string> JobNames()
    {
        foreach (var entryName in _entries.Keys)
        {
            if (entryName.Split('/') is [JobJar.Root, var jobName, JobJar.PipelineFile])
            {
                yield return jobName;
            }
        }
    }

    private PackedJob ReadJob(string name)
    {
        var folder = $"{JobJar.Root}/{name}";
        var maxBytes = Math.Min(maxPipelineBytes * JsonBytesPerProtobufByte, MaxJsonBytes);
        var options = ReadJson<Struct>($"{folder}/{JobJar.OptionsFile}", maxBytes);
        var packed = ReadJson<Pipeline>($"{folder}/{JobJar.PipelineFile}", maxBytes);
        var pipeline = JobJar.MapArtifacts(packed, UnpackArtifact);
        return new PackedJob(name, pipeline, options, _pathsBySha256);
    }

    private ZipArchiveEntry FindEntry(string name)
    {
        if (!_entries.TryGetValue(name, out var entry))
        {
            throw new InvalidDataException($"it has no {name}.");
        }

        return entry;
    }

    private T ReadJson<T>(string entryName, long maxBytes)
        where T : IMessage, new()
    {
        using var json = new MemoryStream();
        CopyEntry(FindEntry(entryName), json, maxBytes, "--max-pipeline-size");
        json.Position = 0;
        try
        {
            return Parser.Parse<T>(new StreamReader(json));
        }
        catch (Exception e) when (
            e is IOException or InvalidOperationException or ArgumentException or FormatException or InvalidCastException
                or OverflowException)
        {
            // Protobuf's JSON parser throws each of these for some kind of bad input.
            throw new InvalidDataException($"{entryName} is malformed: {e.Message}", e);
        }
    }

    private ArtifactFilePayload UnpackArtifact(ArtifactInformation artifact)
    {
        if (artifact.TypeUrn == EmbeddedType)
        {
            var embedded = EmbeddedFilePayload.Parser.ParseFrom(artifact.TypePayload);
            var embeddedSha256 = SaveArtifact(embedded.Data.WriteTo);
            return new ArtifactFilePayload { Path = $"{embeddedSha256}/{DefaultFileName}", Sha256 = embeddedSha256 };
        }

        var entry = EntryOf(artifact);
        if (!_sha256ByEntry.TryGetValue(entry.FullName, out var sha256))
        {
            sha256 = SaveArtifact(file => CopyEntry(entry, file, maxArtifactBytes - _unpackedBytes, "--max-artifact-size"));
            _sha256ByEntry[entry.FullName] = sha256;
        }

        return new ArtifactFilePayload { Path = $"{sha256}/{ToSafeFileName(entry.Name)}", Sha256 = sha256 };
    }

    private ZipArchiveEntry EntryOf(ArtifactInformation artifact)
    {
        if (artifact.TypeUrn != JobJar.FileType)
        {
            throw new InvalidDataException($"the artifact {artifact.TypeUrn} is not inside it.");
        }

        var path = ArtifactFilePayload.Parser.ParseFrom(artifact.TypePayload).Path;
        if (!path.StartsWith(JobJar.ClassPathScheme, StringComparison.Ordinal))
        {
            throw new InvalidDataException($"the artifact {path} is not inside it.");
        }

        return FindEntry(path[JobJar.ClassPathScheme.Length..].TrimStart('/'));
    }

    /// <returns>The SHA-256 of what was written.</returns>
    private string SaveArtifact(Action<Stream> write)
    {
        using var file = File.Create(Folders.NewFilePath(artifactFolder));
        write(file);
        _unpackedBytes += file.Length;
        file.Position = 0;
        var sha256 = Convert.ToHexStringLower(SHA256.HashData(file));
        _pathsBySha256.TryAdd(sha256, file.Name);
        return sha256;
    }
}
