using System.ComponentModel;
using System.Net;
using JobServer.Model.Logging;
using JobServer.Platform;
using JobServer.Protocol;
using Environment = JobServer.Protocol.Pipelines.Environment;
using Severity = JobServer.Protocol.Fn.LogEntry.Types.Severity.Types.Enum;

namespace JobServer.Harness.Environments;

/// <summary>
/// The base of the launchers whose harness lives as long as a child process of the worker. A subclass supplies the command line.
/// </summary>
internal abstract class CommandLauncher(HarnessContext job, Environment environment, Sdk sdk) : HarnessLauncher(job, environment, sdk)
{
    /// <summary>How long an idle harness has to run its DoFns' teardown and exit by itself.</summary>
    private static readonly TimeSpan TeardownTimeout = TimeSpan.FromSeconds(5);

    /// <summary>Whether each harness runs in a <see cref="WorkingFolder"/>, and not in the worker's folder.</summary>
    protected virtual bool NeedsWorkingFolder => false;

    public override IHarnessProcess CreateProcess(SdkHarness harness) => new CommandProcess(this, harness);

    /// <param name="workerId">The secret that admits the harness to the Fn API.</param>
    /// <param name="privateFolder">Returns a private folder, which is made at the first call and removed with the harness.</param>
    protected abstract ChildCommand CommandFor(string workerId, Func<string> privateFolder);

    /// <summary>
    /// The flags of Beam's boot programs, such as https://github.com/apache/beam/blob/master/sdks/python/container/boot.go.
    /// </summary>
    protected List<string> BootFlags(string workerId, string semiPersistDir)
    {
        List<string> flags = [$"--id={workerId}", $"--provision_endpoint={Address}"];
        if (semiPersistDir.Length > 0)
        {
            flags.Add($"--semi_persist_dir={semiPersistDir}");
        }

        return flags;
    }

    /// <summary>The child process of one harness, and the folders that were made for it.</summary>
    private sealed class CommandProcess(CommandLauncher launcher, SdkHarness harness) : IHarnessProcess
    {
        private const int MaxFilesNamed = 5;

        private readonly TaskCompletionSource<string> _exit = new(TaskCreationOptions.RunContinuationsAsynchronously);
        private ChildProcess? _child;
        private string? _privateFolder;
        private WorkingFolder? _workingFolder;

        public Task<string> Exit => _exit.Task;

        public void Start(CancellationToken stopping)
        {
            try
            {
                var command = launcher.CommandFor(harness.WorkerId, EnsurePrivateFolder);
                if (launcher.NeedsWorkingFolder)
                {
                    command = command with { WorkingFolder = CreateWorkingFolder() };
                }

                _child = ChildProcess.Start(command with { Folder = _privateFolder }, OnOutput);
                harness.RecordStartupStep(StartupStep.Started);
                _ = ReportExitAsync(_child);
            }
            catch (Exception e) when (e is Win32Exception or IOException or UnauthorizedAccessException or ArgumentException)
            {
                _exit.SetResult(e.Message);
            }
        }

        public async Task StopAsync(bool orderly)
        {
            if (_child is not null)
            {
                var exitsByItself = launcher.Sdk is not (Sdk.Go or Sdk.TypeScript);
                if (orderly && exitsByItself)
                {
                    await Exit.WaitQuietlyAsync(TeardownTimeout);
                }

                await _child.StopAsync(KeepNewFiles);
            }

            if (Directory.Exists(_privateFolder))
            {
                Directory.Delete(_privateFolder, recursive: true);
            }
        }

        private static string ListNames(List<FileSystemInfo> entries)
        {
            var sorted = entries.Select(entry => entry.Name).Order(StringComparer.Ordinal);
            var names = string.Join(", ", sorted.Take(MaxFilesNamed));
            return entries.Count > MaxFilesNamed ? $"{names} and {entries.Count - MaxFilesNamed} more" : names;
        }

        private string EnsurePrivateFolder()
        {
            if (_privateFolder is null)
            {
                var scratch = launcher.Job.ScratchFolder;
                Directory.CreateDirectory(scratch);
                _privateFolder = Path.GetFullPath(Path.Combine(scratch, $"harness-{RandomIds.NewNameSuffix()}"));
                Folders.CreatePrivate(_privateFolder);
            }

            return _privateFolder;
        }

        private string CreateWorkingFolder()
        {
            _workingFolder = new WorkingFolder(Path.Combine(EnsurePrivateFolder(), "work"), HarnessContext.WorkerFolder);
            var problem = _workingFolder.Create();
            if (problem is not null)
            {
                launcher.Job.Log.Warn(
                    $"The SDK harness ({launcher.Description}) cannot reach the worker's files by relative paths: {problem}");
            }

            return _workingFolder.Location;
        }

        /// <summary>Files that the job wrote by a relative path may be its output, so they must not be removed with the folder.</summary>
        private void KeepNewFiles()
        {
            const string Advice = "Give the job's files absolute paths.";
            if (_workingFolder is null)
            {
                return;
            }

            var warning = $"The SDK harness ({launcher.Description}) wrote to its private working folder";
            try
            {
                var entries = _workingFolder.NewEntries();
                if (entries.Count == 0)
                {
                    return;
                }

                warning += $" ({ListNames(entries)})";
                var kept = _workingFolder.Keep(entries, $"beam-{Path.GetFileName(_privateFolder)}");
                launcher.Job.Log.Warn($"{warning}. That is now in {kept} on {Dns.GetHostName()}. {Advice}");
            }
            catch (Exception e) when (e is IOException or UnauthorizedAccessException)
            {
                launcher.Job.Log.Warn($"{warning}. That could not be kept: {e.Message} {Advice}");
            }
        }

        private void OnOutput(string line)
        {
            harness.Output.Add(line);
            harness.ForwardLog(Severity.Info, line);
        }

        private async Task ReportExitAsync(ChildProcess child)
        {
            var status = await child.Exit;
            _exit.SetResult($"it exited with {ChildProcess.DescribeStatus(status)}.");
        }
    }
}
