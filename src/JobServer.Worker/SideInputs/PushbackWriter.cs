using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Protocol;
using JobServer.Shuffle;
using JobServer.Shuffle.Blocks;
using JobServer.Storage;
using JobServer.Worker.Files;
using JobServer.Worker.Groups;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.SideInputs;

/// <summary>Elements that a task sets aside in the job's store for a later round: blocks, each after its length.</summary>
internal sealed class PushbackWriter(Attempt attempt) : IDisposable
{
    public const int NoKeyGroup = -1;

    private const int BlockBytes = 128 << 10;

    private readonly ByteBuffer _block = new();
    private readonly string _name = StoreNames.New("parked");
    private DataFile? _file;
    private PushedBack? _current;
    private int _elements;

    /// <summary>The least timestamp set aside so far.</summary>
    public long Hold => attempt.Report.PushedBack.Select(parked => parked.MinTimestamp).DefaultIfEmpty(EventTime.Never).Min();

    /// <summary>Reads back what earlier rounds set aside, a block at a time.</summary>
    public void ReadEarlier(int keyGroup, Action<ReadOnlySpan<byte>> consume)
    {
        using ByteBuffer block = new(), scratch = new();
        Span<byte> prefix = stackalloc byte[sizeof(int)];
        foreach (var range in attempt.Spec.PushedBack.Where(parked => parked.KeyGroup == keyGroup).Select(parked => parked.Blocks))
        {
            var file = attempt.Worker.Files.Get(range.File, attempt.Host.Store.Download);
            for (var offset = range.Offset; offset < range.Offset + range.Length; offset += prefix.Length + block.Length)
            {
                file.Read(offset, prefix);
                var length = new ByteReader(prefix).ReadInt32();
                block.Clear();
                file.Read(offset + prefix.Length, block.Extend((uint)length <= file.Length ? length : 0));
                var elements = BlockFormat.Open(block.Span, scratch, out var header);
                consume(KeyHash.Of(elements) == header.Checksum ? elements : throw new InvalidDataException($"The file {range.File} is damaged."));
            }
        }
    }

    /// <param name="wait">The side input that the element waits for, if any.</param>
    public void Add(Element element, int keyGroup, (int Channel, long Until)? wait)
    {
        _file ??= DataFile.Create(attempt.Scratch);
        if (_current?.KeyGroup != keyGroup)
        {
            Flush();
            _current = new PushedBack { Blocks = new FileRange { File = _name, Offset = _file.Length }, KeyGroup = keyGroup, MinTimestamp = EventTime.Never };
            attempt.Report.PushedBack.Add(_current);
        }

        if (_elements++ == 0)
        {
            _block.Extend(sizeof(int) + BlockFormat.HeaderSize);
        }

        _block.Write(element.Bytes);
        _current.Elements++;
        if (GroupToken.IsAllowedBy(attempt.Coder) && StoredGroups.FileOf(GroupToken.Read(element.Value)) is { } group)
        {
            _current.Groups.Add(group);
        }

        _current.MinTimestamp = Math.Min(_current.MinTimestamp, element.Timestamp);
        if (wait is var (channel, until))
        {
            _current.Waits[channel] = Math.Min(until, _current.Waits.GetValueOrDefault(channel, until));
        }

        if (_block.Length >= BlockBytes)
        {
            Flush();
        }
    }

    public void Save()
    {
        if (_file is not null)
        {
            Flush();
            attempt.Host.Store.Upload(_file.Path, _name);
            attempt.Worker.Files.Keep(_name, _file, []);
            _file = null;
        }
    }

    public void Dispose()
    {
        _block.Dispose();
        _file?.Dispose();
    }

    private void Flush()
    {
        if (_elements > 0)
        {
            var block = _block.Span[sizeof(int)..];
            System.Buffers.Binary.BinaryPrimitives.WriteInt32BigEndian(_block.Span, block.Length);
            BlockFormat.Seal(block, new BlockHeader(0, 0, _elements, KeyHash.Of(block[BlockFormat.HeaderSize..])));
            _current!.Blocks.Length += _file!.Append(_block.Span).Length;
            _block.Clear();
            _elements = 0;
        }
    }
}
