using System.Net;
using Grpc.Core;
using JobServer.Execution;
using JobServer.Testing;
using JobServer.Tests.Commands;
using JobServer.Tests.EndToEnd;
using JobServer.Tests.Web;
using static JobServer.Tests.Server.Requests;
using State = JobServer.Protocol.Jobs.JobState.Types.Enum;

namespace JobServer.Tests.Server;

/// <summary>Which job may use a checkpoint folder, update a stream or take a savepoint, also across a restart.</summary>
public sealed class StateClaimTests
{
    [Theory]
    [InlineData("/c/job", "file:///c/other/../job/")]
    [InlineData("hdfs://name-node/c", "HDFS://Name-Node//c/")]
    public async Task A_folder_in_use_is_refused_by_name_until_its_job_ends_also_after_a_restart(string folder, string sameFolder)
    {
        await using var server = await TestServer.StartAsync();
        var preparedEarly = await server.PrepareAsync(Unbounded(), OptionsOf($"checkpoint_dir={sameFolder}"));
        var (id, run) = await StartStreamAsync(server, $"checkpoint_dir={folder}");

        Assert.Equal(folder.StartsWith('/'), run.Request.FolderIsLocked);
        var refusal = await TestServer.RefusedAsync(StatusCode.FailedPrecondition, () => server.RunAsync(preparedEarly));
        Assert.Contains($"{folder} is in use by the job {id}", refusal);

        await server.RestartAsync();
        Assert.Contains(id, await RefusalAsync(server, StatusCode.FailedPrecondition, $"checkpoint_dir={sameFolder}"));

        await server.CancelAsync(id);
        await server.EndOfAsync(id);
        await StartStreamAsync(server, $"checkpoint_dir={sameFolder}");
    }

    [Fact]
    public async Task A_folder_that_another_server_has_is_refused_by_name_even_through_a_link()
    {
        using var folder = new TempFolder();
        await using var first = await ServerProcess.StartAsync();
        await using var second = await ServerProcess.StartAsync();
        var job = await first.Client.SubmitAsync(new RunningSum(folder["real"], availableTicks: 1).Pipeline);
        Directory.CreateSymbolicLink(folder["link"], folder["real"]);

        var rival = new RunningSum(folder["link"], availableTicks: 1).Pipeline;
        var refusal = await TestServer.RefusedAsync(StatusCode.FailedPrecondition, () => second.Client.SubmitAsync(rival));

        Assert.Contains($"the job {job.Id}, in process {first.Child.Process.Id}", refusal);
    }

    [Theory]
    [InlineData(StatusCode.InvalidArgument, "needs the job_name", "update=true")]
    [InlineData(StatusCode.FailedPrecondition, "named 'other', and this server has none", "update=true", "job_name=other")]
    [InlineData(StatusCode.FailedPrecondition, "is a batch job", "update=true", "job_name=batch")]
    [InlineData(StatusCode.InvalidArgument, "job jar", "update=true", "job_name=batch", "output_executable_path=/job.jar")]
    [InlineData(StatusCode.InvalidArgument, "must be JSON", "transform_name_mapping=a:b")]
    [InlineData(StatusCode.InvalidArgument, "name one folder", "savepoint_path=/s", "checkpoint_dir=/s/")]
    [InlineData(StatusCode.InvalidArgument, "control character", "savepoint_path=/s\0")]
    public async Task Options_that_cannot_work_are_refused(StatusCode code, string reason, params string[] options)
    {
        await using var server = await TestServer.StartAsync();
        await server.StartJobAsync(options: OptionsOf("job_name=batch"));

        Assert.Contains(reason, await RefusalAsync(server, code, options));
    }

    [Fact]
    public async Task An_update_needs_no_room_and_goes_on_after_a_restart_once_the_old_job_has_stopped()
    {
        await using var server = await TestServer.StartAsync("--max-running-jobs=1", "--max-waiting-jobs=0");
        var (oldId, oldRun) = await StartStreamAsync(server, "job_name=s", "checkpoint_dir=/old");
        var (newId, newRun) = await StartStreamAsync(server, "job_name=s", "checkpoint_dir=/new", "update=true");
        var predecessor = newRun.Request.Restore.Predecessor!;

        var stopping = predecessor.StopAsync(default);
        await Eventually.TrueAsync(() => oldRun.State.IsHandedOver);
        oldRun.End(RunOutcome.Suspended);
        await stopping.WaitAsync(TestServer.Deadline);
        await server.RestartAsync();

        var resumed = (await server.Coordinators.RunOf(newId)).Request.Restore.Predecessor!;
        Assert.Equal(State.Updated, await server.StateAsync(oldId));
        Assert.Equal((oldId, server.Host.Data.UpdateFolder(newId), true), (resumed.JobId, resumed.StateFolder, resumed.HasStopped));
    }

    [Fact]
    public async Task A_restart_before_the_hand_over_resumes_the_old_job_and_fails_the_update()
    {
        await using var server = await TestServer.StartAsync();
        var (oldId, _) = await StartStreamAsync(server, "job_name=s", "checkpoint_dir=/c");
        var (newId, newRun) = await StartStreamAsync(server, "job_name=s", "checkpoint_dir=/c", "update=true");
        Assert.Null(newRun.Request.Restore.Predecessor!.StateFolder);

        await server.RestartAsync();

        await server.Coordinators.RunOf(oldId);
        Assert.Contains($"The job {oldId} goes on", await server.ErrorAsync(newId));
    }

    [Fact]
    public async Task The_savepoint_route_has_the_guards_of_cancel_and_checks_its_job_and_folder()
    {
        await using var server = await TestServer.StartAsync();
        var (id, _) = await StartStreamAsync(server, "checkpoint_dir=/c");
        var (batchId, _) = await server.StartJobAsync();
        var route = $"/api/v1/jobs/{id}/savepoint";

        Assert.Equal(HttpStatusCode.MethodNotAllowed, await server.StatusAsync("GET", route));
        Assert.Equal(HttpStatusCode.Forbidden, await server.StatusAsync("POST", route, "Sec-Fetch-Site: cross-site"));
        Assert.Equal(HttpStatusCode.BadRequest, await server.StatusAsync("POST", route));
        Assert.Equal($"The savepoint of {id} is in /s (2.0 KiB).\n", await SavepointAsync(server, 0, id, "/s/"));
        Assert.Contains($"/c is in use by the job {id}", await SavepointAsync(server, 1, id, "/c"));
        Assert.Contains("control character", await SavepointAsync(server, 1, id, "/s\n"));
        Assert.Contains("is a batch job", await SavepointAsync(server, 1, batchId, "/s"));
    }

    [Fact]
    public async Task A_server_that_denies_checkpoint_dir_denies_savepoints()
    {
        await using var server = await TestServer.StartAsync("--deny-option=checkpoint_dir");
        var (id, _) = await StartStreamAsync(server);

        Assert.Contains("--deny-option", await SavepointAsync(server, 1, id, "/s"));
        Assert.Contains("--deny-option", await RefusalAsync(server, StatusCode.InvalidArgument, "savepoint_path=/s"));
    }

    private static Task<(string Id, FakeRun Run)> StartStreamAsync(TestServer server, params string[] options) =>
        server.StartJobAsync(Unbounded(), OptionsOf(options));

    private static Task<string> RefusalAsync(TestServer server, StatusCode code, params string[] options) =>
        TestServer.RefusedAsync(code, () => server.PrepareAsync(Unbounded(), OptionsOf(options)));

    private static Task<string> SavepointAsync(TestServer server, int expectedStatus, string job, string folder) =>
        Cli.RunAsync(expectedStatus, ["savepoint", job, folder, "--server", server.Url()]);
}
