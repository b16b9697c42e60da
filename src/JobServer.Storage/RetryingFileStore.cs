namespace JobServer.Storage;

/// <summary>A job's store as one task sees it, with each call tried again if it fails. Any thread may call it.</summary>
/// <param name="cancel">The task's token, which ends the waiting between tries.</param>
public sealed class RetryingFileStore(IFileStore store, StoreRetries retries, CancellationToken cancel) : IFileStore
{
    public string Location => store.Location;

    public void Upload(string localPath, string name) => Run(() => store.Upload(localPath, name));

    public void Download(string name, string localPath) => Run(() => store.Download(name, localPath));

    public void Delete(string name) => Run(() => store.Delete(name));

    public IReadOnlyDictionary<string, long> List() => retries.Run(Location, store.List, cancel);

    private void Run(Action call)
    {
        bool CallWithResult()
        {
            call();
            return true;
        }

        retries.Run(Location, CallWithResult, cancel);
    }
}
