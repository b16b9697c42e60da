using JobServer.Execution.Checkpoints;
using JobServer.Execution.Rounds;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Platform;
using JobServer.Protocol;
using JobServer.Storage;

namespace JobServer.Execution.Updating;

/// <summary>Writes and reads savepoints for one job, between its rounds. Calls block.</summary>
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
    public long Write(RoundState state, string folder, CancellationToken cancel)
    {
        var target = FolderAddress.Open(folder, context.Engine);
        if (target.List().Count > 0)
        {
            throw FailureException.Fatal($"{target.Location} already has files in it. Give a new or an empty folder.");
        }

        var manifest = ManifestOf(state);
        var started = new List<string>();
        try
        {
            foreach (var name in manifest.Files.Keys)
            {
                cancel.ThrowIfCancellationRequested();
                started.Add(DataPrefix + name);
                CopyOut(name, target);
            }

            started.Add(SavepointFormat.ManifestName);
            WithLocalFile(path =>
            {
                File.WriteAllBytes(path, ManifestFormat.Write(manifest));
                target.Upload(path, SavepointFormat.ManifestName);
            });
        }
        catch
        {
            RemoveIncomplete(target, started);
            throw;
        }

        var bytes = manifest.Files.Values.Sum() + manifest.CalculateSize();
        context.Log.Info($"A savepoint of {bytes} bytes is in {target.Location}. Writing it took {context.Now - manifest.Time} ms.");
        return bytes;
    }

    /// <summary>Fits a savepoint, or another job's newest checkpoint, to the job, and copies its files to the job's store.</summary>
    /// <exception cref="FailureException">There is neither, or it is damaged, or it does not fit.</exception>
    public RoundState Read(string folder, CancellationToken cancel)
    {
        var source = FolderAddress.Open(folder, context.Engine);
        var files = source.List();
        var manifestName = FindManifest(source, files);
        var isSavepoint = manifestName == SavepointFormat.ManifestName;
        var prefix = isSavepoint ? DataPrefix : "";
        var origin = $"{(isSavepoint ? "the savepoint" : manifestName)} in {source.Location}";
        var manifest = ReadManifest(source, manifestName, origin);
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
            cancel.ThrowIfCancellationRequested();
            Copy(source, prefix + name, context.Engine.Store, name);
        }

        return state;
    }

    private static string FindManifest(IFileStore source, IReadOnlyDictionary<string, long> files)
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

    private Manifest ReadManifest(IFileStore source, string name, string origin)
    {
        byte[] bytes = [];
        WithLocalFile(path =>
        {
            source.Download(name, path);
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
    private void CopyOut(string name, IFileStore target)
    {
        if (context.SideInputs.PathOf(name) is { } path)
        {
            target.Upload(path, DataPrefix + name);
        }
        else
        {
            Copy(context.Engine.Store, name, target, DataPrefix + name);
        }
    }

    private void Copy(IFileStore source, string sourceName, IFileStore target, string targetName)
    {
        if (Path.IsPathFullyQualified(source.Location))
        {
            target.Upload(Path.Combine(source.Location, sourceName), targetName);
            return;
        }

        WithLocalFile(path =>
        {
            source.Download(sourceName, path);
            target.Upload(path, targetName);
        });
    }

    private void WithLocalFile(Action<string> use)
    {
        var path = Folders.NewFilePath(context.WorkFolder);
        try
        {
            use(path);
        }
        finally
        {
            Folders.TryDelete(path);
        }
    }

    /// <summary>Leaves the folder empty, so that the user can try again with it.</summary>
    private void RemoveIncomplete(IFileStore target, List<string> names) =>
        new Cleanup(context.Log).Run($"The incomplete savepoint in {target.Location}", () => names.ForEach(target.Delete));
}

/// <summary>What the server needs to know of a savepoint's files. Any thread may use it.</summary>
public static class SavepointFormat
{
    public const string ManifestName = "savepoint";

    /// <summary>Why a job may not take checkpoints in a folder that has a <see cref="ManifestName"/>.</summary>
    public static string NotACheckpointFolder(string folder) =>
        $"The checkpoint_dir {folder} holds a savepoint. To start from it, give it as savepoint_path, and give another checkpoint_dir.";
}
