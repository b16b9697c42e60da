using JobServer.Model;
using JobServer.Model.Coders;

namespace JobServer.Worker.State;

/// <summary>Keeps the input of a DoFn that wants it in order of time, until nothing earlier can arrive.</summary>
internal sealed class SortedInput
{
    private const int ReleaseBytes = 256 << 10;
    private const int ReleaseElements = 1024;

    /// <summary>Tells apart elements with one timestamp, and keeps those of one round in their order.</summary>
    private readonly byte[] _name = [Space.SortedValues, .. Guid.NewGuid().ToByteArray().AsSpan(0, 8), .. new byte[8]];
    private long _sequence;

    /// <summary>Moves some of the earliest elements, of those up to a time, to <paramref name="output"/>.</summary>
    public static void Release(KeyGroupState group, long until, ByteBuffer output)
    {
        foreach (var (time, name) in group.SortedInput.Due(until, ReleaseElements).TakeWhile(_ => output.Length < ReleaseBytes))
        {
            output.Write(group.Table.Get(name));
            group.Table.Delete(name);
            group.SortedInput.Move(name, time, EventTime.Never);
        }
    }

    public void Add(KeyGroupState group, Element element)
    {
        System.Buffers.Binary.BinaryPrimitives.WriteInt64BigEndian(_name.AsSpan(^8), _sequence++);
        group.Table.Put(_name, element.Bytes);
        group.SortedInput.Move(_name, EventTime.Never, EventTime.Clamp(element.Timestamp));
    }
}
