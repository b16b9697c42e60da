using System.ComponentModel;
using System.Net;
using JobServer.Harness.Services;
using JobServer.Model.Logging;
using JobServer.Platform;
using JobServer.Protocol;
using Environment = JobServer.Protocol.Pipelines.Environment;
using Severity = JobServer.Protocol.Fn.LogEntry.Types.Severity.Types.Enum;

namespace JobServer.Harness.Environments;

/// <summary>An environment whose harness lives as long as a command of ours runs.</summary>
internal abstract class CommandLauncher(HarnessContext job, Environment environment, Sdk sdk) : Launcher(job, environment, sdk)
{
    /// <summary>How long an idle harness has to run its DoFns' teardown and exit by itself.</summary>
    private static readonly TimeSpan Teardown = TimeSpan.FromSeconds(5);

    /// <summary>Whether each harness runs in a <see cref="WorkingFolder"/>, and not in the worker's folder.</summary>
    protected virtual bool NeedsWorkingFolder => false;

    public override IRunningHarness Create(SdkHarness harness) => new Running(this, harness);

    /// <param name="workerId">The harness's secret.</param>
    /// <param name="ownFolder">Makes a private folder, which goes with the harness.</param>
    protected abstract ChildCommand CommandFor(string workerId, Func<string> ownFolder);

    protected string[] BootFlags(string workerId, string? semiPersistDir) => string.IsNullOrEmpty(semiPersistDir)
        ? [$"--id={workerId}", $"--provision_endpoint={Address}"]
        : [.. BootFlags(workerId, null), $"--semi_persist_dir={semiPersistDir}"];

    private sealed class Running(CommandLauncher launcher, SdkHarness harness) : IRunningHarness
    {
        private readonly TaskCompletionSource<string> _exit = new(TaskCreationOptions.RunContinuationsAsynchronously);
        private ChildProcess? _child;
        private string? _folder;
        private WorkingFolder? _workingFolder;

        public Task<string> Exit => _exit.Task;

        public Task<string> Start(CancellationToken stopping)
        {
            try
            {
                var command = launcher.CommandFor(harness.Id, OwnFolder);
                if (launcher.NeedsWorkingFolder)
                {
                    command = command with { WorkingFolder = NewWorkingFolder() };
                }

                _child = ChildProcess.Start(command with { Folder = _folder }, OnOutput);
                harness.Reached(StartupStep.Started);
                _ = ReportAsync(_child);
            }
            catch (Exception e) when (e is Win32Exception or IOException or UnauthorizedAccessException or ArgumentException)
            {
                _exit.SetResult(e.Message);
            }

            return Exit;
        }

        public async Task StopAsync(bool orderly)
        {
            if (_child is not null)
            {
                // Go and TypeScript never exit by themselves.
                if (orderly && launcher.Sdk is not (Sdk.Go or Sdk.TypeScript))
                {
                    await ((Task)Exit).WaitAsync(Teardown).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
                }

                await _child.StopAsync(KeepNewFiles);
            }

            if (Directory.Exists(_folder))
            {
                Directory.Delete(_folder, recursive: true);
            }
        }

        private string OwnFolder()
        {
            if (_folder is null)
            {
                Directory.CreateDirectory(launcher.Job.ScratchFolder);
                _folder = Path.GetFullPath(Path.Combine(launcher.Job.ScratchFolder, $"harness-{Registry.NewSecret()[..12]}"));
                Folders.CreatePrivate(_folder);
            }

            return _folder;
        }

        private string NewWorkingFolder()
        {
            _workingFolder = new WorkingFolder(Path.Combine(OwnFolder(), "work"), HarnessContext.WorkerFolder);
            if (_workingFolder.Create() is { } problem)
            {
                launcher.Job.Log.Warn($"The SDK harness ({launcher.Description}) cannot reach the worker's files by relative paths: {problem}");
            }

            return _workingFolder.Location;
        }

        /// <summary>They may be the job's output, so they must not go with the folder.</summary>
        private void KeepNewFiles()
        {
            var wrote = $"The SDK harness ({launcher.Description}) wrote to its private working folder";
            const string Advice = "Give the job's files absolute paths.";
            try
            {
                if (_workingFolder?.NewEntries() is { Count: > 0 } entries)
                {
                    var names = string.Join(", ", entries.Select(entry => entry.Name).Order(StringComparer.Ordinal).Take(5));
                    wrote += entries.Count > 5 ? $" ({names} and {entries.Count - 5} more)" : $" ({names})";
                    var kept = _workingFolder.Keep(entries, $"beam-{Path.GetFileName(_folder)}");
                    launcher.Job.Log.Warn($"{wrote}. That is now in {kept} on {Dns.GetHostName()}. {Advice}");
                }
            }
            catch (Exception e) when (e is IOException or UnauthorizedAccessException)
            {
                launcher.Job.Log.Warn($"{wrote}. That could not be kept: {e.Message} {Advice}");
            }
        }

        private void OnOutput(string line)
        {
            harness.Output.Add(line);
            harness.Forward(Severity.Info, line);
        }

        private async Task ReportAsync(ChildProcess child) => _exit.SetResult($"it exited with {ChildProcess.Status(await child.Exit)}.");
    }
}
