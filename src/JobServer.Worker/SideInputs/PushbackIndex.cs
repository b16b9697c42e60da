using JobServer.Model;
using JobServer.Protocol;

namespace JobServer.Worker.SideInputs;

/// <summary>The sections of a part that waits for a side input, as <see cref="PushbackReader"/> found them. It never changes.</summary>
internal sealed class PushbackIndex
{
    private readonly PushedBack _part;

    /// <summary>Where each section starts in the file, and then where the last ends.</summary>
    private readonly List<long> _offsets;

    public PushbackIndex(PushedBack part, IReadOnlyList<PushbackSection> sections)
    {
        _part = part;
        Sections = sections;
        Channel = part.Waits.Keys.Single();
        _offsets = [part.Blocks.Offset];
        foreach (var section in sections)
        {
            _offsets.Add(_offsets[^1] + section.Length);
        }
    }

    /// <summary>The side input that all the sections wait for.</summary>
    public int Channel { get; }

    public IReadOnlyList<PushbackSection> Sections { get; }

    public SideInputWait WaitOf(int section) => new(Channel, Sections[section].Until);

    public FileRange BlocksOf(int section) => BlocksOf(section, section + 1);

    /// <summary>Describes the sections from <paramref name="first"/> up to <paramref name="end"/> as a part of their own.</summary>
    public PushedBack Slice(int first, int end)
    {
        var slice = new PushedBack
        {
            Blocks = BlocksOf(first, end),
            Index = new FileRange
            {
                File = _part.Index.File,
                Offset = _part.Index.Offset + ((long)first * PushbackSection.EntryBytes),
                Length = (long)(end - first) * PushbackSection.EntryBytes,
            },
            KeyGroup = _part.KeyGroup,
            MinTimestamp = EventTime.Never,
            Waits = { [Channel] = Sections[first].Until },

            // The index does not say which section has a large group's token, so all the groups are kept until the next merge.
            Groups = { _part.Groups },
        };
        for (var section = first; section < end; section++)
        {
            slice.Elements += Sections[section].Elements;
            slice.MinTimestamp = Math.Min(slice.MinTimestamp, Sections[section].MinTimestamp);
        }

        return slice;
    }

    private FileRange BlocksOf(int first, int end) =>
        new() { File = _part.Blocks.File, Offset = _offsets[first], Length = _offsets[end] - _offsets[first] };
}
