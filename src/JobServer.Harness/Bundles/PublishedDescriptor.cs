using System.Text;
using JobServer.Protocol;

namespace JobServer.Harness.Bundles;

/// <summary>
/// What a <see cref="RemoteBundle"/> needs of a descriptor that harnesses can fetch. The ids of its ports are kept as UTF-8, so that
/// data messages are written and matched without converting strings. It does not change.
/// </summary>
/// <param name="id">The id by which a harness fetches it.</param>
internal sealed class PublishedDescriptor(BundleDescriptor descriptor, string id)
{
    public string Id { get; } = id;

    public string SourceId { get; } = descriptor.SourceId;

    public byte[] SourceIdUtf8 { get; } = Utf8(descriptor.SourceId);

    public byte[][] SinkIds { get; } = [.. descriptor.SinkIds.Select(Utf8)];

    public (byte[] TransformId, byte[] FamilyId)[] TimerFamilies { get; } =
        [.. descriptor.TimerFamilies.Select(family => (Utf8(family.TransformId), Utf8(family.FamilyId)))];

    /// <returns>-1 if there is no such sink.</returns>
    public int IndexOfSink(ReadOnlySpan<byte> transformId)
    {
        for (var i = 0; i < SinkIds.Length; i++)
        {
            if (transformId.SequenceEqual(SinkIds[i]))
            {
                return i;
            }
        }

        return -1;
    }

    /// <returns>-1 if there is no such timer family.</returns>
    public int IndexOfTimerFamily(ReadOnlySpan<byte> transformId, ReadOnlySpan<byte> familyId)
    {
        for (var i = 0; i < TimerFamilies.Length; i++)
        {
            if (familyId.SequenceEqual(TimerFamilies[i].FamilyId) && transformId.SequenceEqual(TimerFamilies[i].TransformId))
            {
                return i;
            }
        }

        return -1;
    }

    public bool IsLastFamilyOfItsTransform(int family)
    {
        ReadOnlySpan<byte> transformId = TimerFamilies[family].TransformId;
        for (var later = family + 1; later < TimerFamilies.Length; later++)
        {
            if (transformId.SequenceEqual(TimerFamilies[later].TransformId))
            {
                return false;
            }
        }

        return true;
    }

    private static byte[] Utf8(string text) => Encoding.UTF8.GetBytes(text);
}
