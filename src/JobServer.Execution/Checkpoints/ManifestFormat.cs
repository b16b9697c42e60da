using System.Buffers.Binary;
using System.Globalization;
using Google.Protobuf;
using JobServer.Model;
using JobServer.Protocol;
using JobServer.Shuffle;

namespace JobServer.Execution.Checkpoints;

/// <summary>A manifest's name and bytes: a mark, the format's version, a checksum, and the message. A torn one fails the checksum.</summary>
internal static class ManifestFormat
{
    /// <summary>Format 2 adds stored groups, freed side windows, and side inputs that are stored by key. It reads format 1 as it is.</summary>
    public const int Version = 2;

    private const string Prefix = "checkpoint-";
    private const int HeaderBytes = 20;

    private static ReadOnlySpan<byte> Mark => "BJSCHKPT"u8;

    public static string Name(long number) => string.Create(CultureInfo.InvariantCulture, $"{Prefix}{number:D12}");

    public static long? NumberOf(string name) =>
        name.StartsWith(Prefix, StringComparison.Ordinal) && long.TryParse(name.AsSpan(Prefix.Length), NumberStyles.None, CultureInfo.InvariantCulture, out var number) && Name(number) == name
            ? number
            : null;

    public static byte[] Write(Manifest manifest)
    {
        var bytes = new byte[HeaderBytes + manifest.CalculateSize()];
        manifest.WriteTo(bytes.AsSpan(HeaderBytes));
        Mark.CopyTo(bytes);
        BinaryPrimitives.WriteInt32BigEndian(bytes.AsSpan(8), Version);
        BinaryPrimitives.WriteUInt64BigEndian(bytes.AsSpan(12), KeyHash.Of(bytes.AsSpan(HeaderBytes)));
        return bytes;
    }

    /// <exception cref="InvalidDataException">It is torn or damaged.</exception>
    /// <exception cref="FailureException">A later release wrote it.</exception>
    public static Manifest Read(ReadOnlySpan<byte> bytes)
    {
        if (bytes.Length < HeaderBytes || !bytes.StartsWith(Mark) || BinaryPrimitives.ReadUInt64BigEndian(bytes[12..]) != KeyHash.Of(bytes[HeaderBytes..]))
        {
            throw new InvalidDataException("it is torn or damaged");
        }

        var version = BinaryPrimitives.ReadInt32BigEndian(bytes[8..]);
        if (version is < 1 or > Version)
        {
            throw FailureException.Fatal($"The checkpoint has format {version}, and this release reads formats 1 to {Version}. Resume it with the release that wrote it, or a later one.");
        }

        try
        {
            var manifest = Manifest.Parser.ParseFrom(bytes[HeaderBytes..]);
            return IsCoherent(manifest) ? manifest : throw new InvalidDataException("its parts do not agree");
        }
        catch (InvalidProtocolBufferException e)
        {
            throw new InvalidDataException("it cannot be parsed", e);
        }
    }

    private static bool IsCoherent(Manifest manifest) =>
        manifest.State is { KeyGroupCount: > 0 and <= StreamingSettings.MaxKeyGroups } state
        && state.Stages.Count == manifest.Stages.Count
        && state.Views.Keys.ToHashSet().SetEquals(manifest.Views.Keys)
        && state.TestStreamPositions.All(position => position >= 0)
        && state.Stages.All(stage => stage.PushedBack.All(parked => parked.Blocks is not null) && stage.KeyGroups.All(group => (uint)group.Id < state.KeyGroupCount))
        && StateFiles.Ranges(state).All(range => range.Offset >= 0 && range.Length >= 0 && range.Length <= manifest.Files.GetValueOrDefault(range.File, -1) - range.Offset);
}
