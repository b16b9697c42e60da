namespace JobServer.Storage;

/// <summary>A call to a store failed for a reason that waiting does not mend, such as a missing permission or a dead driver.</summary>
public sealed class NonRetryableStoreException(string message, Exception? cause = null) : IOException(message, cause);

/// <summary><see cref="IFileStore.DeleteAll"/> could not delete some of its files. The message gives the cause for one of them.</summary>
public sealed class UndeletedFilesException(string message, IReadOnlyList<string> names) : IOException(message)
{
    public IReadOnlyList<string> Names { get; } = names;
}
