using System.Buffers.Binary;
using System.Globalization;
using Google.Protobuf;
using JobServer.Model;
using JobServer.Protocol;
using JobServer.Shuffle;

namespace JobServer.Execution.Checkpoints;

/// <summary>The name and the bytes of a checkpoint's manifest file.</summary>
/// <remarks>
/// <code>
/// offset  0   "BJSCHKPT"
/// offset  8   the format's version, a big-endian int32
/// offset 12   a checksum of the message, a big-endian uint64
/// offset 20   the Manifest message
/// </code>
/// A store cannot rename files, so a crash may leave a manifest torn. Such a file fails the checksum.
/// </remarks>
internal static class ManifestFormat
{
    /// <summary>
    /// Format 2 adds stored groups, freed windows of side inputs, and side inputs that are stored by key. A manifest of
    /// format 1 is read as it is.
    /// </summary>
    public const int Version = 2;

    private const int MinVersion = 1;
    private const string NamePrefix = "checkpoint-";
    private const int VersionOffset = 8;
    private const int ChecksumOffset = 12;
    private const int MessageOffset = 20;

    private static ReadOnlySpan<byte> Magic => "BJSCHKPT"u8;

    public static string Name(long number) => string.Create(CultureInfo.InvariantCulture, $"{NamePrefix}{number:D12}");

    /// <returns>Null unless the name is exactly one that <see cref="Name"/> gives.</returns>
    public static long? NumberOf(string name)
    {
        if (!name.StartsWith(NamePrefix, StringComparison.Ordinal))
        {
            return null;
        }

        if (!long.TryParse(name.AsSpan(NamePrefix.Length), NumberStyles.None, CultureInfo.InvariantCulture, out var number))
        {
            return null;
        }

        return Name(number) == name ? number : null;
    }

    public static byte[] Write(Manifest manifest)
    {
        var bytes = new byte[MessageOffset + manifest.CalculateSize()];
        var message = bytes.AsSpan(MessageOffset);
        manifest.WriteTo(message);
        Magic.CopyTo(bytes);
        BinaryPrimitives.WriteInt32BigEndian(bytes.AsSpan(VersionOffset), Version);
        BinaryPrimitives.WriteUInt64BigEndian(bytes.AsSpan(ChecksumOffset), KeyHash.Of(message));
        return bytes;
    }

    /// <exception cref="InvalidDataException">The manifest is torn or damaged, so an older checkpoint may be used.</exception>
    /// <exception cref="FailureException">A later release wrote it. Falling back to an older one would repeat work.</exception>
    public static Manifest Read(ReadOnlySpan<byte> bytes)
    {
        if (!IsWhole(bytes))
        {
            throw new InvalidDataException("it is torn or damaged");
        }

        var version = BinaryPrimitives.ReadInt32BigEndian(bytes[VersionOffset..]);
        if (version is < MinVersion or > Version)
        {
            throw FailureException.Fatal(
                $"The checkpoint has format {version}, and this release reads formats {MinVersion} to {Version}. " +
                "Resume it with the release that wrote it, or a later one.");
        }

        var manifest = Parse(bytes[MessageOffset..]);
        if (!IsConsistent(manifest))
        {
            throw new InvalidDataException("its parts do not agree");
        }

        return manifest;
    }

    private static bool IsWhole(ReadOnlySpan<byte> bytes)
    {
        if (bytes.Length < MessageOffset || !bytes.StartsWith(Magic))
        {
            return false;
        }

        return BinaryPrimitives.ReadUInt64BigEndian(bytes[ChecksumOffset..]) == KeyHash.Of(bytes[MessageOffset..]);
    }

    private static Manifest Parse(ReadOnlySpan<byte> message)
    {
        try
        {
            return Manifest.Parser.ParseFrom(message);
        }
        catch (InvalidProtocolBufferException e)
        {
            throw new InvalidDataException("it cannot be parsed", e);
        }
    }

    /// <summary>Checks what the coordinator relies on without checking again, such as that indexes are in range.</summary>
    private static bool IsConsistent(Manifest manifest)
    {
        var state = manifest.State;
        if (state is null || state.KeyGroupCount is <= 0 or > StreamingSettings.MaxKeyGroups)
        {
            return false;
        }

        var everyStageHasIdentity = state.Stages.Count == manifest.Stages.Count;
        var everyViewHasIdentity = state.Views.Keys.ToHashSet().SetEquals(manifest.Views.Keys);
        return everyStageHasIdentity
            && everyViewHasIdentity
            && RefersOnlyToItsStages(manifest)
            && state.TestStreamPositions.All(position => position >= 0)
            && state.Stages.All(stage => IsConsistent(stage, state.KeyGroupCount))
            && StateFiles.Ranges(state).All(range => LiesWithinItsFile(range, manifest));
    }

    private static bool RefersOnlyToItsStages(Manifest manifest)
    {
        var writers = manifest.Stages.Concat(manifest.Views.Values).SelectMany(identity => identity.Writers);
        var mutedStages = manifest.Provenance?.MutedEdges.Select(edge => edge.Stage) ?? [];
        return writers.Concat(mutedStages).All(stage => stage >= 0 && stage < manifest.Stages.Count);
    }

    private static bool IsConsistent(StageState stage, int keyGroupCount) =>
        stage.PushedBack.All(part => part.Blocks is not null)
        && stage.KeyGroups.All(group => group.Id >= 0 && group.Id < keyGroupCount);

    private static bool LiesWithinItsFile(FileRange range, Manifest manifest)
    {
        if (range.Offset < 0 || range.Length < 0 || !manifest.Files.TryGetValue(range.File, out var fileLength))
        {
            return false;
        }

        // The sum of a damaged offset and length could overflow, so they are not added.
        return range.Length <= fileLength - range.Offset;
    }
}
