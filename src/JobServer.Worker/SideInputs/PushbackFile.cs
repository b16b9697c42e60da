using System.Buffers.Binary;
using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Protocol;
using JobServer.Shuffle;
using JobServer.Shuffle.Blocks;
using JobServer.Storage;
using JobServer.Worker.Files;
using JobServer.Worker.Groups;

namespace JobServer.Worker.SideInputs;

/// <summary>
/// Writes pushed-back elements, in the order given, into one file in the job's store, and lists the file's parts in the report.
/// Only the task's thread calls it.
/// </summary>
/// <remarks>
/// A part is a series of blocks, each after its length. Its elements are of one key group, and wait either to become stable or for one
/// side input. In the second case they are in sections (<see cref="PushbackSection"/>), and an index follows the blocks. An element
/// that does not fit the open part starts another, so the caller should give elements in the order of their waits.
/// </remarks>
internal sealed class PushbackFile(ElementCoder coder, TaskFiles files, TaskReport report) : IDisposable
{
    public const int LengthPrefixBytes = sizeof(int);

    private const int BlockBytes = 128 << 10;

    /// <summary>One task reads a part, so a long wait for a side input is cut into several.</summary>
    private const long MaxWaitingPartBytes = 64 << 20;

    /// <summary>This is part of the checkpoint format.</summary>
    private const string FileKind = "parked";

    private readonly string _fileName = StoreNames.New(FileKind);
    private readonly bool _mayHaveGroupTokens = GroupToken.IsAllowedBy(coder);

    /// <summary>The open block, after room for its length and header.</summary>
    private readonly ByteBuffer _block = new();

    /// <summary>The entries of the open part's finished sections.</summary>
    private readonly ByteBuffer _index = new();

    private int _elementsInBlock;
    private DataFile? _file;

    /// <summary>The report's entry for the part that is being written.</summary>
    private PushedBack? _part;

    /// <summary>What the elements of the open section wait for.</summary>
    private SideInputWait? _wait;
    private PushbackSection _section;

    /// <param name="wait">The side input that the element waits for, or null if it waits only to become stable.</param>
    /// <param name="hold">The time at which the element holds its stage's watermark.</param>
    public void Add(Element element, int keyGroup, SideInputWait? wait, long hold)
    {
        if (!FitsOpenPart(keyGroup, wait))
        {
            EndPart();
            StartPart(keyGroup, wait);
        }
        else if (wait != _wait)
        {
            EndSection();
            StartSection(wait);
        }

        if (_elementsInBlock == 0)
        {
            _block.Extend(LengthPrefixBytes + BlockFormat.HeaderSize);
        }

        _block.Write(element.Bytes);
        _elementsInBlock++;
        Summarize(_part!, element, hold);
        if (_block.Length >= BlockBytes)
        {
            FlushBlock();
        }
    }

    /// <summary>Uploads the file, if anything was added.</summary>
    public void Save()
    {
        if (_file is null)
        {
            return;
        }

        EndPart();
        files.Upload(_file, _fileName, runs: []);
        _file = null;
    }

    public void Dispose()
    {
        _block.Dispose();
        _index.Dispose();
        _file?.Dispose();
    }

    private bool FitsOpenPart(int keyGroup, SideInputWait? wait)
    {
        if (_part is null || _part.KeyGroup != keyGroup || wait?.Channel != _wait?.Channel)
        {
            return false;
        }

        // Stable input is never cut, because after a keyed Reshuffle all the elements of a key must reach one task.
        if (wait is null)
        {
            return true;
        }

        return wait.Value.Until >= _section.Until && _part.Blocks.Length < MaxWaitingPartBytes;
    }

    private void StartPart(int keyGroup, SideInputWait? wait)
    {
        _file ??= files.Create();
        _part = new PushedBack
        {
            Blocks = new FileRange { File = _fileName, Offset = _file.Length },
            KeyGroup = keyGroup,
            MinTimestamp = EventTime.Never,
        };
        if (wait is { Channel: var channel, Until: var until })
        {
            _part.Waits[channel] = until;
        }

        report.PushedBack.Add(_part);
        StartSection(wait);
    }

    private void EndPart()
    {
        if (_part is null)
        {
            return;
        }

        EndSection();
        if (_wait is not null)
        {
            var written = _file!.Append(_index.Span);
            _part.Index = new FileRange { File = _fileName, Offset = written.Offset, Length = written.Length };
        }

        _index.Clear();
        _part = null;
    }

    private void StartSection(SideInputWait? wait)
    {
        _wait = wait;
        _section = new PushbackSection(wait?.Until ?? EventTime.Min, Length: 0, Elements: 0, MinTimestamp: EventTime.Never);
    }

    private void EndSection()
    {
        FlushBlock();
        _section.WriteTo(_index);
    }

    /// <summary>Records what must be known about an element without reading it. The coordinator never reads the file.</summary>
    private void Summarize(PushedBack part, Element element, long hold)
    {
        part.Elements++;
        part.MinTimestamp = Math.Min(part.MinTimestamp, hold);
        _section = _section with { Elements = _section.Elements + 1, MinTimestamp = Math.Min(_section.MinTimestamp, hold) };

        // A large group's own file must be kept for as long as its token waits here.
        if (_mayHaveGroupTokens && StoredGroups.FileOf(GroupToken.Read(element.Value)) is { } groupFile)
        {
            part.Groups.Add(groupFile);
        }
    }

    private void FlushBlock()
    {
        if (_elementsInBlock == 0)
        {
            return;
        }

        var block = _block.Span[LengthPrefixBytes..];
        var checksum = KeyHash.Of(block[BlockFormat.HeaderSize..]);
        BinaryPrimitives.WriteInt32BigEndian(_block.Span, block.Length);

        // The block belongs to no step and no bucket.
        BlockFormat.Seal(block, new BlockHeader(0, 0, _elementsInBlock, checksum));
        var written = _file!.Append(_block.Span);
        _part!.Blocks.Length += written.Length;
        _section = _section with { Length = _section.Length + written.Length };
        _block.Clear();
        _elementsInBlock = 0;
    }
}
