using System.Text;
using JobServer.Harness.Transport;
using JobServer.Model;
using JobServer.Protocol;
using JobServer.Protocol.Fn;
using Data = JobServer.Protocol.Fn.Elements.Types.Data;
using Timers = JobServer.Protocol.Fn.Elements.Types.Timers;

namespace JobServer.Harness.Bundles;

/// <summary>
/// Gathers the elements and timers of a <see cref="RemoteBundle"/> into <c>Elements</c> messages, and ends them as its SDK needs.
/// The task's thread writes, and a thread that asks for a split may flush at the same time.
/// </summary>
/// <remarks>
/// A target is <see cref="SourcePort"/> or the index of a timer family. Writes that follow each other to one target share an entry.
/// Java takes a message's data first and Go its timers, so no message holds payloads of both. For example, writing elements a and b,
/// then timer t, and then ending the input, gives these two messages:
/// <code>
/// data { a b }
/// timers { t }   data { is_last }   timers { is_last }
/// </code>
/// </remarks>
internal sealed class DataSender(Outbox<RawMessage> outbox, PublishedDescriptor descriptor, string instructionId, Sdk sdk) : IDisposable
{
    public const int SourcePort = -1;

    /// <summary>This leaves room under <see cref="MaxTypeScriptMessageBytes"/> for the write that passes it.</summary>
    public const int MaxTypeScriptBundleBytes = 1 << 20;

    /// <summary>The TypeScript SDK needs a bundle's whole input in one message, and keeps gRPC's default limit for that.</summary>
    private const int MaxTypeScriptMessageBytes = 4 << 20;

    /// <summary>What has been written is sent once there is this much.</summary>
    private const int BatchBytes = 256 << 10;

    private readonly Lock _lock = new();
    private readonly byte[] _instructionId = Encoding.UTF8.GetBytes(instructionId);

    /// <summary>The messages that have been closed by a change between elements and timers, but not yet sent.</summary>
    private readonly List<RawMessage> _closedMessages = [];
    private long _closedBytes;
    private RawMessage _openMessage = new();
    private OpenEntry? _openEntry;
    private volatile bool _ended;

    public bool HasEnded => _ended;

    /// <summary>How many entries with a payload have been written. Each takes a place in the harness's queue.</summary>
    public int PayloadEntries { get; private set; }

    private ByteBuffer Buffer => _openMessage.Head;

    private long UnsentBytes => _closedBytes + Buffer.Length;

    /// <summary>Whether writing this much more would send a batch, so that the writer should wait for room first.</summary>
    public bool WouldSend(int bytes) => sdk != Sdk.TypeScript && UnsentBytes + bytes >= BatchBytes;

    public void Write(int target, ReadOnlySpan<byte> bytes)
    {
        lock (_lock)
        {
            if (_ended)
            {
                throw new InvalidOperationException("The bundle's input has ended.");
            }

            if (_openEntry?.Target != target)
            {
                BeginPayloadEntry(target);
            }

            var fillsBatch = WouldSend(bytes.Length);
            Buffer.Write(bytes);
            if (fillsBatch)
            {
                SendUnsent();

                // More will probably follow. Room for a batch and the write that passes it saves growing the buffer step by step.
                Buffer.Extend(2 * BatchBytes);
                Buffer.Clear();
            }
        }
    }

    /// <summary>Sends what has been written.</summary>
    public void Flush()
    {
        lock (_lock)
        {
            if (UnsentBytes > 0)
            {
                SendUnsent();
            }
        }
    }

    /// <summary>Sends the rest of the input, with all the terminators in its last message.</summary>
    public void End()
    {
        lock (_lock)
        {
            if (_ended)
            {
                return;
            }

            EndPayloadEntry();
            WriteTerminators();
            if (sdk == Sdk.TypeScript && UnsentBytes > MaxTypeScriptMessageBytes)
            {
                throw FailureException.Fatal(
                    $"A bundle's input is {UnsentBytes:N0} bytes, but the TypeScript SDK takes at most {MaxTypeScriptMessageBytes:N0}. "
                    + "An element, or all the values of one key, is too large for it.");
            }

            // This is set first, because the harness's response may arrive before the sending returns.
            _ended = true;
            SendUnsent();
        }
    }

    /// <summary>Drops what has not been sent, and ends the input so that the harness does not wait for more.</summary>
    public void Abandon()
    {
        lock (_lock)
        {
            DropUnsent();
            End();
        }
    }

    public void Dispose()
    {
        lock (_lock)
        {
            _ended = true;
            DropUnsent();
        }
    }

    private void BeginPayloadEntry(int target)
    {
        var switchesKind = _openEntry is { } previous && (previous.Target == SourcePort || target == SourcePort);
        EndPayloadEntry();
        if (switchesKind)
        {
            CloseMessage();
        }

        var start = BeginEntry(target);
        var payloadStart = Buffer.BeginField(target == SourcePort ? Data.Data_FieldNumber : Timers.Timers_FieldNumber);
        _openEntry = new OpenEntry(target, start, payloadStart);
        PayloadEntries++;
    }

    private void EndPayloadEntry()
    {
        if (_openEntry is { } entry)
        {
            Buffer.EndField(entry.PayloadStart);
            Buffer.EndField(entry.Start);
            _openEntry = null;
        }
    }

    /// <summary>Writes the ids with which every entry starts.</summary>
    /// <returns>What to pass to <see cref="ProtobufFieldWriter.EndField"/>.</returns>
    private int BeginEntry(int target)
    {
        if (target == SourcePort)
        {
            var data = Buffer.BeginField(Elements.DataFieldNumber);
            Buffer.WriteBytesField(Data.InstructionIdFieldNumber, _instructionId);
            Buffer.WriteBytesField(Data.TransformIdFieldNumber, descriptor.SourceIdUtf8);
            return data;
        }

        var timers = Buffer.BeginField(Elements.TimersFieldNumber);
        Buffer.WriteBytesField(Timers.InstructionIdFieldNumber, _instructionId);
        Buffer.WriteBytesField(Timers.TransformIdFieldNumber, descriptor.TimerFamilies[target].TransformId);
        Buffer.WriteBytesField(Timers.TimerFamilyIdFieldNumber, descriptor.TimerFamilies[target].FamilyId);
        return timers;
    }

    /// <summary>
    /// Terminators are entries of their own, since Python drops the payload of one. See
    /// https://github.com/apache/beam/blob/master/sdks/python/apache_beam/runners/worker/data_plane.py.
    /// </summary>
    private void WriteTerminators()
    {
        var data = BeginEntry(SourcePort);
        Buffer.WriteTrueField(Data.IsLastFieldNumber);
        Buffer.EndField(data);
        for (var family = 0; family < descriptor.TimerFamilies.Length; family++)
        {
            // Go counts one terminator for each transform, yet it ends its own output only for the families that it has been sent.
            // So it gets an entry for every family, of which only the last for each transform is a terminator. See
            // https://github.com/apache/beam/blob/master/sdks/go/pkg/beam/core/runtime/harness/datamgr.go.
            var timers = BeginEntry(family);
            if (sdk != Sdk.Go || descriptor.IsLastFamilyOfItsTransform(family))
            {
                Buffer.WriteTrueField(Timers.IsLastFieldNumber);
            }

            Buffer.EndField(timers);
        }
    }

    private void CloseMessage()
    {
        _closedMessages.Add(_openMessage);
        _closedBytes += _openMessage.Length;
        _openMessage = new RawMessage();
    }

    private void SendUnsent()
    {
        EndPayloadEntry();
        CloseMessage();
        foreach (var message in _closedMessages)
        {
            outbox.Send(message);
        }

        _closedMessages.Clear();
        _closedBytes = 0;
    }

    private void DropUnsent()
    {
        foreach (var message in _closedMessages)
        {
            message.Dispose();
        }

        _closedMessages.Clear();
        _closedBytes = 0;
        _openMessage.Dispose();
        _openEntry = null;
    }

    /// <summary>The entry that writes are being added to, and where its two lengths are to be filled in.</summary>
    private readonly record struct OpenEntry(int Target, int Start, int PayloadStart);
}
