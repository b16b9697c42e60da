namespace JobServer.Spark.Bridge.Messages;

/// <summary>The result of a <see cref="FileRequest"/> to read.</summary>
internal sealed record FileChunk(bool IsLast, ReadOnlyMemory<byte> Bytes) : IBridgeMessage<FileChunk>
{
    public static FileChunk ReadFrom(PayloadReader reader)
    {
        var isLast = reader.ReadFlag();
        var bytes = reader.ReadRest();
        return new FileChunk(isLast, bytes);
    }

    public void WriteTo(PayloadWriter writer)
    {
        writer.WriteFlag(IsLast);
        writer.WriteRest(Bytes);
    }
}

/// <summary>The result of a <see cref="FileRequest"/> to list a folder.</summary>
internal sealed record FileListing(IReadOnlyList<ListedFile> Files) : IBridgeMessage<FileListing>
{
    public static FileListing ReadFrom(PayloadReader reader) => new(reader.ReadToEnd(reader.Read<ListedFile>));

    public void WriteTo(PayloadWriter writer)
    {
        foreach (var file in Files)
        {
            writer.Write(file);
        }
    }
}

/// <summary>One file in a <see cref="FileListing"/>.</summary>
internal sealed record ListedFile(string Name, long Length) : IBridgeMessage<ListedFile>
{
    public static ListedFile ReadFrom(PayloadReader reader)
    {
        var name = reader.ReadText();
        var length = reader.ReadInt64();
        return new ListedFile(name, length);
    }

    public void WriteTo(PayloadWriter writer)
    {
        writer.WriteText(Name);
        writer.WriteInt64(Length);
    }
}

/// <summary>The result of a <see cref="FileRequest"/> to delete. It names the files that may be left.</summary>
/// <param name="Error">Why one of them could not be deleted. It is empty if all are gone.</param>
internal sealed record UndeletedFiles(string Error, IReadOnlyList<string> Names) : IBridgeMessage<UndeletedFiles>
{
    public static UndeletedFiles ReadFrom(PayloadReader reader)
    {
        var error = reader.ReadText();
        var names = reader.ReadToEnd(reader.ReadText);
        return new UndeletedFiles(error, names);
    }

    public void WriteTo(PayloadWriter writer)
    {
        writer.WriteText(Error);
        foreach (var name in Names)
        {
            writer.WriteText(name);
        }
    }
}
