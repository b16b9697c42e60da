using System.Text;
using JobServer.Execution.Updating;
using JobServer.Platform;

namespace JobServer.Jobs;

/// <summary>The lock on a local checkpoint folder that other processes respect. <see cref="StateClaims"/> holds it.</summary>
internal interface IFolderFileLock : IDisposable
{
    /// <summary>Records which job has the folder, for the message with which another server refuses a job.</summary>
    void SetHolder(string jobId);
}

/// <summary>
/// Locks the same file as a job jar's coordinator and every earlier release do. The operating system releases it if the process dies.
/// Calls must not overlap.
/// </summary>
internal sealed class FolderFileLock(FileStream file) : IFolderFileLock
{
    private const string FileName = "lock";

    /// <summary>Makes the folder if it is missing.</summary>
    /// <exception cref="SubmissionRefusedException">Another process has the folder, or it cannot be used.</exception>
    public static IFolderFileLock Take(string folder)
    {
        if (File.Exists(Path.Combine(folder, SavepointFormat.ManifestName)))
        {
            throw new SubmissionRefusedException([SavepointFormat.NotACheckpointFolder(folder)]);
        }

        var path = Path.Combine(folder, FileName);
        try
        {
            Directory.CreateDirectory(folder);
            return new FolderFileLock(new FileStream(path, FileMode.OpenOrCreate, FileAccess.ReadWrite, FileShare.None, bufferSize: 0));
        }
        catch (IOException e) when (History.DataFolder.MeansLocked(e))
        {
            // A job jar and an earlier release write nothing in the file, so its text may be left from a server that crashed.
            var holder = LockedFiles.ReadFirstLine(path);
            var lastKnown = holder.Length > 0 ? $" The last to sign its lock was {holder}." : "";
            throw new SubmissionRefusedException(
                [$"The checkpoint folder {folder} is in use by a job of another process.{lastKnown} {StateClaims.InUseAdvice}"]);
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            throw new SubmissionRefusedException([$"The server cannot write to the checkpoint_dir {folder}: {e.Message}"]);
        }
    }

    public void SetHolder(string jobId) => TryWrite($"the job {jobId}, in process {Environment.ProcessId} on {Environment.MachineName}\n");

    public void Dispose()
    {
        TryWrite("");
        file.Dispose();
    }

    private void TryWrite(string text)
    {
        try
        {
            file.SetLength(0);
            file.Write(Encoding.UTF8.GetBytes(text));
        }
        catch (IOException)
        {
            // The lock holds without the text. If the disk is full, the job's first checkpoint says so.
        }
    }
}
