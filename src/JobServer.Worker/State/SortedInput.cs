using System.Buffers.Binary;
using JobServer.Model;
using JobServer.Model.Coders;

namespace JobServer.Worker.State;

/// <summary>
/// Keeps the input of a DoFn that requires time-sorted input in its key groups' tables, until nothing earlier can arrive.
/// <see cref="StatefulTask"/> calls it, under <see cref="KeyedState.Lock"/>.
/// </summary>
internal sealed class SortedInput
{
    private const int MaxReleaseBytes = 256 << 10;
    private const int MaxReleaseElements = 1024;
    private const int AttemptIdBytes = 8;

    /// <summary>
    /// An element's key in the table, and its name in the index: a random id and a sequence number. The id keeps rounds from
    /// overwriting each other's elements, and the number keeps elements with the same timestamp in their order.
    /// </summary>
    private readonly byte[] _name = new byte[KeyPrefix.Length + AttemptIdBytes + sizeof(long)];

    private long _sequence;

    public SortedInput()
    {
        _name[0] = KeyPrefix.SortedValues;
        Guid.NewGuid().ToByteArray().AsSpan(0, AttemptIdBytes).CopyTo(_name.AsSpan(KeyPrefix.Length));
    }

    /// <summary>Moves some of the earliest elements, of those up to a time, to <paramref name="output"/>.</summary>
    public static void Release(KeyGroupState group, long until, ByteBuffer output)
    {
        foreach (var (time, name) in group.SortedInput.Due(until, MaxReleaseElements))
        {
            if (output.Length >= MaxReleaseBytes)
            {
                return;
            }

            output.Write(group.Table.Get(name));
            group.Table.Delete(name);
            group.SortedInput.Remove(name, time);
        }
    }

    public void Add(KeyGroupState group, Element element)
    {
        BinaryPrimitives.WriteInt64BigEndian(_name.AsSpan(^sizeof(long)), _sequence);
        _sequence++;
        group.Table.Put(_name, element.Bytes);
        group.SortedInput.Add(_name, EventTime.Clamp(element.Timestamp));
    }
}
