using JobServer.Execution.Checkpoints;
using JobServer.Execution.Rounds;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Platform;
using JobServer.Protocol;
using JobServer.Storage;

namespace JobServer.Execution.Updating;

/// <summary>Writes and reads savepoints for one job, between its rounds. Each call to a store is retried if it fails.</summary>
/// <remarks>
/// A savepoint is a folder with a manifest, which is written last, and a copy of each data file that the manifest names. Its files have
/// other names than a checkpoint's, so no job takes them for old files of its own and removes them.
/// </remarks>
internal sealed class Savepoints(RoundContext context)
{
    private const string DataPrefix = "savepoint-";

    /// <summary>Describes the job's state as a checkpoint would.</summary>
    public Manifest ManifestOf(RoundState state) => new()
    {
        Time = context.Now,
        JobName = context.Spec.JobName,
        State = state,
        Stages = { context.Compatibility.Stages },
        Views = { context.Compatibility.Views },
        Provenance = context.Compatibility.ProvenanceOf(context.Spec.JobId, state),
        Files = { StateFiles.MinLengths(state) },
    };

    /// <returns>The savepoint's size in bytes.</returns>
    /// <exception cref="FailureException">The folder cannot be used.</exception>
    public async Task<long> WriteAsync(RoundState state, string folder, CancellationToken cancel)
    {
        var target = Open(folder);
        var existing = await target.CallAsync(target.Files.List, cancel);
        if (existing.Count > 0)
        {
            throw FailureException.Fatal($"{target.Location} already has files in it. Give a new or an empty folder.");
        }

        var manifest = ManifestOf(state);
        var started = new List<string>();
        try
        {
            foreach (var name in manifest.Files.Keys)
            {
                started.Add(DataPrefix + name);
                await CopyOutAsync(name, target, cancel);
            }

            started.Add(SavepointFormat.ManifestName);
            await WithLocalFileAsync(path =>
            {
                File.WriteAllBytes(path, ManifestFormat.Write(manifest));
                return UploadAsync(path, target, SavepointFormat.ManifestName, cancel);
            });
        }
        catch
        {
            await RemoveIncompleteAsync(target, started);
            throw;
        }

        var bytes = manifest.Files.Values.Sum() + manifest.CalculateSize();
        context.Log.Info($"A savepoint of {bytes} bytes is in {target.Location}. Writing it took {context.Now - manifest.Time} ms.");
        return bytes;
    }

    /// <summary>Fits a savepoint, or another job's newest checkpoint, to the job, and copies its files to the job's store.</summary>
    /// <exception cref="FailureException">There is neither, or it is damaged, or it does not fit.</exception>
    public async Task<RoundState> ReadAsync(string folder, CancellationToken cancel)
    {
        var source = Open(folder);
        var files = await source.CallAsync(source.Files.List, cancel);
        var manifestName = FindManifest(source, files);
        var isSavepoint = manifestName == SavepointFormat.ManifestName;
        var prefix = isSavepoint ? DataPrefix : "";
        var origin = $"{(isSavepoint ? "the savepoint" : manifestName)} in {source.Location}";
        var manifest = await ReadManifestAsync(source, manifestName, origin, cancel);
        foreach (var (name, minLength) in manifest.Files)
        {
            if (!StoreNames.IsData(name) || !files.TryGetValue(prefix + name, out var length) || length < minLength)
            {
                throw FailureException.Fatal($"The job cannot start from {origin}: its file {prefix}{name} is missing or cut short.");
            }
        }

        var state = context.Compatibility.RestoreFrom(manifest, origin);
        context.Log.Info($"Starting from {origin}, taken at {EventTime.Describe(manifest.Time)}.");
        foreach (var name in StateFiles.Names(state))
        {
            await CopyAsync(source, prefix + name, context.Store, name, cancel);
        }

        return state;
    }

    private static string FindManifest(CoordinatorStore source, IReadOnlyDictionary<string, long> files)
    {
        if (files.ContainsKey(SavepointFormat.ManifestName))
        {
            return SavepointFormat.ManifestName;
        }

        if (files.Keys.Max(ManifestFormat.NumberOf) is not { } newest)
        {
            throw FailureException.Fatal(
                $"{source.Location} holds no complete savepoint or checkpoint. Give the folder that the savepoint command printed.");
        }

        return ManifestFormat.Name(newest);
    }

    private static Task UploadAsync(string path, CoordinatorStore target, string name, CancellationToken cancel) =>
        target.CallAsync(() => target.Files.Upload(path, name), cancel);

    private static Task DownloadAsync(CoordinatorStore source, string name, string path, CancellationToken cancel) =>
        source.CallAsync(() => source.Files.Download(name, path), cancel);

    private CoordinatorStore Open(string folder) => new(FolderAddress.Open(folder, context.Engine), context.Log, context.Time);

    private async Task<Manifest> ReadManifestAsync(CoordinatorStore source, string name, string origin, CancellationToken cancel)
    {
        byte[] bytes = [];
        await WithLocalFileAsync(async path =>
        {
            await DownloadAsync(source, name, path, cancel);
            bytes = File.ReadAllBytes(path);
        });
        try
        {
            return ManifestFormat.Read(bytes);
        }
        catch (InvalidDataException e)
        {
            throw FailureException.Fatal($"The job cannot start from {origin}: {e.Message}.", e);
        }
    }

    /// <summary>A side input's file is on the coordinator's disk, and reaches the job's store only with a checkpoint.</summary>
    private Task CopyOutAsync(string name, CoordinatorStore target, CancellationToken cancel)
    {
        if (context.SideInputs.PathOf(name) is { } path)
        {
            return UploadAsync(path, target, DataPrefix + name, cancel);
        }

        return CopyAsync(context.Store, name, target, DataPrefix + name, cancel);
    }

    private Task CopyAsync(CoordinatorStore source, string sourceName, CoordinatorStore target, string targetName, CancellationToken cancel)
    {
        if (source.IsLocal)
        {
            return UploadAsync(Path.Combine(source.Location, sourceName), target, targetName, cancel);
        }

        return WithLocalFileAsync(async path =>
        {
            await DownloadAsync(source, sourceName, path, cancel);
            await UploadAsync(path, target, targetName, cancel);
        });
    }

    private async Task WithLocalFileAsync(Func<string, Task> use)
    {
        var path = Folders.NewFilePath(context.WorkFolder);
        try
        {
            await use(path);
        }
        finally
        {
            Folders.TryDelete(path);
        }
    }

    /// <summary>Leaves the folder empty, so that the user can try again with it.</summary>
    private Task RemoveIncompleteAsync(CoordinatorStore target, List<string> names) =>
        new Cleanup(context.Log).RunAsync($"The incomplete savepoint in {target.Location}", async () =>
        {
            foreach (var name in names)
            {
                await target.CallAtEndAsync(() => target.Files.Delete(name));
            }
        });
}

/// <summary>What the server needs to know of a savepoint's files. Any thread may use it.</summary>
public static class SavepointFormat
{
    public const string ManifestName = "savepoint";

    /// <summary>Why a job may not take checkpoints in a folder that has a <see cref="ManifestName"/>.</summary>
    public static string NotACheckpointFolder(string folder) =>
        $"The checkpoint_dir {folder} holds a savepoint. To start from it, give it as savepoint_path, and give another checkpoint_dir.";
}
