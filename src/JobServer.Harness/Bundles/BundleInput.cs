using System.Text;
using JobServer.Harness.Transport;
using JobServer.Model;
using JobServer.Protocol;

namespace JobServer.Harness.Bundles;

/// <summary>
/// Gathers a bundle's elements and timers into <c>Elements</c> messages, and ends them as its SDK needs.
/// SDKs differ on whether a message's data or timers come first, so no message holds payloads of both.
/// </summary>
internal sealed class BundleInput(Outbox outbox, BoundProgram program, string instructionId, Sdk sdk) : IDisposable
{
    public const int Elements = -1;

    /// <summary>Leaves room under <see cref="TypeScriptMessageBytes"/> for the write that passes it.</summary>
    public const int TypeScriptBundleBytes = 1 << 20;

    private const int TypeScriptMessageBytes = 4 << 20;
    private const int SendBytes = 256 << 10;
    private const int None = -2;

    private readonly Lock _lock = new();
    private readonly ByteBuffer _pending = new();
    private readonly byte[] _instruction = Encoding.UTF8.GetBytes(instructionId);

    // Where the open frame, its open entry and that entry's payload start. A frame is open unless _frame is 0.
    private int _frame;
    private int _entry;
    private int _payload;
    private int _target = None;
    private volatile bool _ended;

    public bool Ended => _ended;

    /// <summary>How many entries with a payload the harness has been given to queue.</summary>
    public int Entries { get; private set; }

    /// <summary>Whether writing this much more would send, so that the writer should wait for room first.</summary>
    public bool WouldSend(int bytes) => sdk != Sdk.TypeScript && (long)_pending.Length + bytes >= SendBytes;

    /// <summary>Writes to <see cref="Elements"/>, or to the timer family at an index.</summary>
    public void Write(int target, ReadOnlySpan<byte> bytes)
    {
        lock (_lock)
        {
            if (_ended)
            {
                throw new InvalidOperationException("The bundle's input has ended.");
            }

            if (target != _target)
            {
                EndEntry(0);
                if (target == Elements || _target == Elements)
                {
                    EndFrame(0);
                }

                _entry = BeginEntry(target);
                _payload = _pending.BeginField(target == Elements ? 3 : 4);
                _target = target;
                Entries++;
            }

            if (WouldSend(bytes.Length))
            {
                Send(bytes);
            }
            else
            {
                _pending.Write(bytes);
            }
        }
    }

    /// <summary>Sends what has been written.</summary>
    public void Flush()
    {
        lock (_lock)
        {
            if (_pending.Length > 0)
            {
                Send(default);
            }
        }
    }

    /// <summary>Sends the rest of the input, and all terminators, in one message.</summary>
    public void End()
    {
        lock (_lock)
        {
            if (_ended)
            {
                return;
            }

            EndEntry(0);
            WriteTerminators();
            if (sdk == Sdk.TypeScript && _pending.Length - Wire.FrameHeader > TypeScriptMessageBytes)
            {
                throw FailureException.Fatal(
                    $"A bundle's input is {_pending.Length:N0} bytes, but the TypeScript SDK takes at most {TypeScriptMessageBytes:N0}. "
                    + "An element, or all the values of one key, is too large for it.");
            }

            _ended = true;
            Send(default);
            _pending.Dispose();
        }
    }

    /// <summary>Drops what has not been sent, and ends the input so that the harness does not wait for more.</summary>
    public void Abandon()
    {
        lock (_lock)
        {
            _pending.Clear();
            (_frame, _target) = (0, None);
            End();
        }
    }

    public void Dispose()
    {
        lock (_lock)
        {
            _ended = true;
            _pending.Dispose();
        }
    }

    /// <summary>Terminators are entries of their own, since Python drops the payload of one.</summary>
    private void WriteTerminators()
    {
        WriteEmpty(Elements, isLast: true);
        for (var family = 0; family < program.Timers.Length; family++)
        {
            // Go counts one terminator for each transform, yet closes only the families that it has been sent.
            WriteEmpty(family, isLast: sdk != Sdk.Go || program.IsLastFamilyOfItsTransform(family));
        }
    }

    private void WriteEmpty(int target, bool isLast)
    {
        var entry = BeginEntry(target);
        if (isLast)
        {
            _pending.WriteByte((byte)((target == Elements ? 4 : 5) << 3));
            _pending.WriteByte(1);
        }

        _pending.EndField(entry);
    }

    private int BeginEntry(int target)
    {
        if (_frame == 0)
        {
            _frame = _pending.BeginFrame();
        }

        var entry = _pending.BeginField(target == Elements ? 1 : 2);
        _pending.WriteField(1, _instruction);
        _pending.WriteField(2, target == Elements ? program.Source : program.Timers[target].Transform);
        if (target != Elements)
        {
            _pending.WriteField(3, program.Timers[target].Family);
        }

        return entry;
    }

    private void EndEntry(int following)
    {
        if (_target != None)
        {
            _pending.EndField(_payload, following);
            _pending.EndField(_entry, following);
        }
    }

    private void EndFrame(int following)
    {
        if (_frame != 0)
        {
            _pending.EndFrame(_frame, following);
            _frame = 0;
        }
    }

    /// <summary>The end of the open entry's payload goes straight from the caller's memory.</summary>
    private void Send(ReadOnlySpan<byte> rest)
    {
        if (!_ended)
        {
            EndEntry(rest.Length);
        }

        EndFrame(rest.Length);
        outbox.Send(_pending.Span, rest);
        _pending.Clear();
        _target = None;
    }
}
