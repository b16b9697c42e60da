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
/// Stores the elements that a task pushes back, for a later round. They go into one file in the job's store, which is a series
/// of blocks, each after its length. The report gets a range of that file for each key group. Only the task's thread calls it.
/// </summary>
internal sealed class PushbackWriter(ElementCoder coder, TaskFiles files, TaskReport report) : IDisposable
{
    public const int LengthPrefixBytes = sizeof(int);

    private const int BlockBytes = 128 << 10;

    /// <summary>This is part of the checkpoint format.</summary>
    private const string FileKind = "parked";

    private readonly string _fileName = StoreNames.New(FileKind);
    private readonly bool _mayHaveGroupTokens = GroupToken.IsAllowedBy(coder);

    /// <summary>The open block, after room for its length and header.</summary>
    private readonly ByteBuffer _block = new();

    private int _elementsInBlock;
    private DataFile? _file;

    /// <summary>The report's entry for the key group that is being written.</summary>
    private PushedBack? _range;

    /// <summary>The earliest timestamp pushed back so far, which the stage's watermark must not pass.</summary>
    public long Hold => report.PushedBack.Select(range => range.MinTimestamp).DefaultIfEmpty(EventTime.Never).Min();

    /// <param name="wait">The side input that the element waits for, or null if it waits only to become stable.</param>
    public void Add(Element element, int keyGroup, SideInputWait? wait)
    {
        var range = RangeFor(keyGroup);
        if (_elementsInBlock == 0)
        {
            _block.Extend(LengthPrefixBytes + BlockFormat.HeaderSize);
        }

        _block.Write(element.Bytes);
        _elementsInBlock++;
        Summarize(range, element, wait);
        if (_block.Length >= BlockBytes)
        {
            FlushBlock();
        }
    }

    /// <summary>Uploads the file, if anything was pushed back.</summary>
    public void Save()
    {
        if (_file is null)
        {
            return;
        }

        FlushBlock();
        files.Upload(_file, _fileName, runs: []);
        _file = null;
    }

    public void Dispose()
    {
        _block.Dispose();
        _file?.Dispose();
    }

    private PushedBack RangeFor(int keyGroup)
    {
        if (_range is not null && _range.KeyGroup == keyGroup)
        {
            return _range;
        }

        _file ??= files.Create();
        FlushBlock();
        _range = new PushedBack
        {
            Blocks = new FileRange { File = _fileName, Offset = _file.Length },
            KeyGroup = keyGroup,
            MinTimestamp = EventTime.Never,
        };
        report.PushedBack.Add(_range);
        return _range;
    }

    /// <summary>Records what the coordinator must know about an element, since it never reads the file.</summary>
    private void Summarize(PushedBack range, Element element, SideInputWait? wait)
    {
        range.Elements++;
        range.MinTimestamp = Math.Min(range.MinTimestamp, element.Timestamp);
        if (wait is { Channel: var channel, Until: var until })
        {
            range.Waits[channel] = Math.Min(until, range.Waits.GetValueOrDefault(channel, until));
        }

        // A large group's own file must be kept for as long as its token waits here.
        if (_mayHaveGroupTokens && StoredGroups.FileOf(GroupToken.Read(element.Value)) is { } groupFile)
        {
            range.Groups.Add(groupFile);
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
        _range!.Blocks.Length += written.Length;
        _block.Clear();
        _elementsInBlock = 0;
    }
}
