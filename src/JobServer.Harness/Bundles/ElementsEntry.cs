using JobServer.Harness.Transport;
using Data = JobServer.Protocol.Fn.Elements.Types.Data;
using Timers = JobServer.Protocol.Fn.Elements.Types.Timers;

namespace JobServer.Harness.Bundles;

/// <summary>
/// One <c>Elements.Data</c> or <c>Elements.Timers</c> that a harness sent, parsed in place: its spans point into the message. See
/// https://github.com/apache/beam/blob/master/model/fn-execution/src/main/proto/org/apache/beam/model/fn_execution/v1/beam_fn_api.proto.
/// </summary>
internal ref struct ElementsEntry
{
    public bool IsTimers { get; private set; }

    public ReadOnlySpan<byte> InstructionId { get; private set; }

    public ReadOnlySpan<byte> TransformId { get; private set; }

    /// <summary>Is empty for data.</summary>
    public ReadOnlySpan<byte> TimerFamilyId { get; private set; }

    /// <summary>Whole encoded elements or timers.</summary>
    public ReadOnlySpan<byte> Payload { get; private set; }

    /// <summary>Whether this is the terminator of its sink or timer family.</summary>
    public bool IsLast { get; private set; }

    public static ElementsEntry ParseData(ReadOnlySpan<byte> bytes)
    {
        var entry = default(ElementsEntry);
        var fields = new ProtobufFieldReader(bytes);
        while (fields.MoveNext())
        {
            switch (fields.FieldNumber)
            {
                case Data.InstructionIdFieldNumber:
                    entry.InstructionId = fields.Bytes;
                    break;
                case Data.TransformIdFieldNumber:
                    entry.TransformId = fields.Bytes;
                    break;
                case Data.Data_FieldNumber:
                    entry.Payload = fields.Bytes;
                    break;
                case Data.IsLastFieldNumber:
                    entry.IsLast = fields.Varint != 0;
                    break;
            }
        }

        return entry;
    }

    public static ElementsEntry ParseTimers(ReadOnlySpan<byte> bytes)
    {
        var entry = new ElementsEntry { IsTimers = true };
        var fields = new ProtobufFieldReader(bytes);
        while (fields.MoveNext())
        {
            switch (fields.FieldNumber)
            {
                case Timers.InstructionIdFieldNumber:
                    entry.InstructionId = fields.Bytes;
                    break;
                case Timers.TransformIdFieldNumber:
                    entry.TransformId = fields.Bytes;
                    break;
                case Timers.TimerFamilyIdFieldNumber:
                    entry.TimerFamilyId = fields.Bytes;
                    break;
                case Timers.Timers_FieldNumber:
                    entry.Payload = fields.Bytes;
                    break;
                case Timers.IsLastFieldNumber:
                    entry.IsLast = fields.Varint != 0;
                    break;
            }
        }

        return entry;
    }
}
