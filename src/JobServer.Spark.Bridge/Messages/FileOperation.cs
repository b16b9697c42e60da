namespace JobServer.Spark.Bridge.Messages;

/// <summary>What a <see cref="FileRequest"/> asks for.</summary>
internal enum FileOperation
{
    /// <summary>Appends a chunk. The first chunk creates the file, and the last one closes it.</summary>
    Write = 1,

    /// <summary>Reads the next chunk. The result is a <see cref="FileChunk"/>.</summary>
    Read = 2,

    /// <summary>Closes the file of a transfer that will not be finished.</summary>
    Abandon = 3,

    /// <summary>Deletes files of one folder. The result is an <see cref="UndeletedFiles"/>.</summary>
    Delete = 4,

    /// <summary>The result is a <see cref="FileListing"/>.</summary>
    List = 5,
}

/// <summary>How a <see cref="FileRequest"/> went.</summary>
internal enum FileAnswerStatus
{
    Ok = 0,

    NotFound = 1,

    /// <summary>The same request may succeed later.</summary>
    Failed = 2,

    /// <summary>Waiting does not help, as with a missing permission or an unknown scheme.</summary>
    NonRetryable = 3,
}
