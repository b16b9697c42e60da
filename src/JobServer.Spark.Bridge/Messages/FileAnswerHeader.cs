namespace JobServer.Spark.Bridge.Messages;

/// <summary>Starts the answer to a <see cref="FileRequest"/>. If the status is Ok, the result of the operation follows it.</summary>
/// <param name="Error">Sent only if the status is not Ok.</param>
internal sealed record FileAnswerHeader(FileAnswerStatus Status, string Error) : IBridgeMessage<FileAnswerHeader>
{
    public static FileAnswerHeader Ok { get; } = new(FileAnswerStatus.Ok, "");

    public static FileAnswerHeader ReadFrom(PayloadReader reader)
    {
        var status = (FileAnswerStatus)reader.ReadInt32();
        if (status == FileAnswerStatus.Ok)
        {
            return Ok;
        }

        var error = reader.ReadText();
        return new FileAnswerHeader(status, error);
    }

    public void WriteTo(PayloadWriter writer)
    {
        writer.WriteInt32((int)Status);
        if (Status != FileAnswerStatus.Ok)
        {
            writer.WriteText(Error);
        }
    }
}
