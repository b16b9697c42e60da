using System.Buffers.Binary;
using Google.Protobuf;
using JobServer.Model;
using JobServer.Protocol;
using JobServer.Shuffle;
using JobServer.Shuffle.Grouping;
using JobServer.Storage;
using JobServer.Worker.Files;
using JobServer.Worker.State;

namespace JobServer.Worker.Groups;

/// <summary>
/// Large groups that another task reads: one of a later stage, or of a later round. Each is a file in the job's store, and
/// its token is the file's <see cref="FileRange"/>. The task's thread writes them, and the Fn API's threads read them.
/// </summary>
/// <remarks>The file is a series of pages of whole values, each after its length and its checksum.</remarks>
internal sealed class StoredGroups(TaskFiles files, TaskReport report)
{
    private const int PageHeaderBytes = sizeof(int) + sizeof(ulong);

    /// <returns>The token that stands for the values.</returns>
    public byte[] Write(List<StoredValues> values)
    {
        var name = StoreNames.New("group");
        var file = files.Create();
        try
        {
            WritePages(file, values);
            files.Upload(file, name, runs: []);
        }
        catch
        {
            file.Dispose();
            throw;
        }

        report.GroupFiles.Add(name);
        return new FileRange { File = name, Length = file.Length }.ToByteArray();
    }

    /// <summary>The file that a token names, or null if it is not the token of a stored group.</summary>
    public static FileRange? FileOf(ReadOnlySpan<byte> token)
    {
        // A stored group's token holds a file name, and so is longer than the token of a paged one.
        if (token.Length <= PagedGroups.TokenBytes)
        {
            return null;
        }

        try
        {
            var range = FileRange.Parser.ParseFrom(token);
            return StoreNames.IsData(range.File) ? range : null;
        }
        catch (InvalidProtocolBufferException)
        {
            // Only bytes that parse can be a token of ours. The caller reports any other that the harness asks for.
            return null;
        }
    }

    /// <returns>The continuation token of the next page, which is its offset, or null after the last.</returns>
    public byte[]? ReadPage(FileRange group, ReadOnlySpan<byte> continuation, ByteBuffer page)
    {
        var file = files.Open(group.File);
        var offset = continuation.IsEmpty ? 0 : new ByteReader(continuation).ReadVarint();
        Span<byte> header = stackalloc byte[PageHeaderBytes];
        DamagedFileException.ReadOrThrow(file, offset, header);
        var length = BinaryPrimitives.ReadInt32BigEndian(header);
        var checksum = BinaryPrimitives.ReadUInt64BigEndian(header[sizeof(int)..]);
        var end = offset + PageHeaderBytes + length;
        if (length < 0 || end > group.Length)
        {
            throw new DamagedFileException(file);
        }

        var values = page.Extend(length);
        DamagedFileException.ReadOrThrow(file, offset + PageHeaderBytes, values);
        if (KeyHash.Of(values) != checksum)
        {
            throw new DamagedFileException(file);
        }

        if (end == group.Length)
        {
            return null;
        }

        using var next = new ByteBuffer();
        next.WriteVarint(end);
        return next.ToArray();
    }

    private static void WritePages(DataFile file, List<StoredValues> values)
    {
        using var page = new ByteBuffer();
        foreach (var part in values)
        {
            part.CopyTo(page);
            if (StatePage.IsFull(page))
            {
                AppendPage(file, page);
            }
        }

        AppendPage(file, page);
    }

    private static void AppendPage(DataFile file, ByteBuffer page)
    {
        if (page.Length == 0)
        {
            return;
        }

        Span<byte> header = stackalloc byte[PageHeaderBytes];
        BinaryPrimitives.WriteInt32BigEndian(header, page.Length);
        BinaryPrimitives.WriteUInt64BigEndian(header[sizeof(int)..], KeyHash.Of(page.Span));
        file.Append(header);
        file.Append(page.Span);
        page.Clear();
    }
}
