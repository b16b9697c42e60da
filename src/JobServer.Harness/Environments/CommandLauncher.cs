using System.ComponentModel;
using JobServer.Harness.Services;
using JobServer.Protocol;
using Environment = JobServer.Protocol.Pipelines.Environment;
using Severity = JobServer.Protocol.Fn.LogEntry.Types.Severity.Types.Enum;

namespace JobServer.Harness.Environments;

/// <summary>An environment whose harness lives as long as a command of ours runs.</summary>
internal abstract class CommandLauncher(JobContext job, Environment environment, Sdk sdk) : Launcher(job, environment, sdk)
{
    /// <summary>How long an idle harness has to run its DoFns' teardown and exit by itself.</summary>
    private static readonly TimeSpan Teardown = TimeSpan.FromSeconds(5);

    public override IRunningHarness Create(SdkHarness harness) => new Running(this, harness);

    /// <param name="workerId">The harness's secret.</param>
    /// <param name="newFolder">Makes a private folder, which goes with the harness.</param>
    protected abstract Command CommandFor(string workerId, Func<string> newFolder);

    protected string[] BootFlags(string workerId, string? semiPersistDir) => string.IsNullOrEmpty(semiPersistDir)
        ? [$"--id={workerId}", $"--provision_endpoint={Address}"]
        : [.. BootFlags(workerId, null), $"--semi_persist_dir={semiPersistDir}"];

    private sealed class Running(CommandLauncher launcher, SdkHarness harness) : IRunningHarness
    {
        private readonly TaskCompletionSource<string> _exit = new(TaskCreationOptions.RunContinuationsAsynchronously);
        private ChildProcess? _child;
        private string? _folder;

        public Task<string> Exit => _exit.Task;

        public Task<string> Start(CancellationToken stopping)
        {
            try
            {
                var command = launcher.CommandFor(harness.Id, NewFolder);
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

                await _child.StopAsync();
            }

            if (Directory.Exists(_folder))
            {
                Directory.Delete(_folder, recursive: true);
            }
        }

        private string NewFolder()
        {
            Directory.CreateDirectory(launcher.Job.ScratchFolder);
            _folder = Path.GetFullPath(Path.Combine(launcher.Job.ScratchFolder, $"harness-{Registry.NewSecret()[..12]}"));
            return (OperatingSystem.IsWindows()
                ? Directory.CreateDirectory(_folder)
                : Directory.CreateDirectory(_folder, UnixFileMode.UserRead | UnixFileMode.UserWrite | UnixFileMode.UserExecute)).FullName;
        }

        private void OnOutput(string line)
        {
            harness.Output.Add(line);
            harness.Forward(Severity.Info, line);
        }

        private async Task ReportAsync(ChildProcess child) => _exit.SetResult($"it exited with {ChildProcess.Status(await child.Exit)}.");
    }
}
