namespace JobServer.Worker;

/// <summary>A store in a local folder, which is made when first written.</summary>
/// <param name="durable">Whether an upload waits for the disk. Files that go when the job ends need not.</param>
public sealed class LocalFileStore(string folder, bool durable = true) : IFileStore
{
    public string Location { get; } = Path.GetFullPath(folder);

    public void Upload(string localPath, string name)
    {
        Directory.CreateDirectory(Location);
        File.Copy(localPath, PathOf(name), overwrite: true);
        if (durable)
        {
            using var file = File.OpenHandle(PathOf(name), FileMode.Open, FileAccess.Write, FileShare.ReadWrite);
            RandomAccess.FlushToDisk(file);
        }
    }

    public void Download(string name, string localPath) =>
        File.Copy(File.Exists(PathOf(name)) ? PathOf(name) : throw new FileNotFoundException($"{Location} has no file {name}.", name), localPath);

    public void Delete(string name)
    {
        if (Directory.Exists(Location))
        {
            File.Delete(PathOf(name));
        }
    }

    public IReadOnlyDictionary<string, long> List() =>
        Directory.Exists(Location) ? new DirectoryInfo(Location).EnumerateFiles().ToDictionary(file => file.Name, file => file.Length) : [];

    private string PathOf(string name) =>
        name.Length > 0 && name[0] != '.' && name.All(c => char.IsAsciiLetterOrDigit(c) || c is '.' or '-')
            ? Path.Combine(Location, name)
            : throw new IOException($"'{name}' is not the name of a file in a job's store.");
}
