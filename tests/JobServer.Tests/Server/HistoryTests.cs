using Grpc.Core;
using JobServer.Configuration;
using JobServer.Execution;
using JobServer.Protocol;
using JobServer.Protocol.Monitoring;
using JobServer.Testing;
using Microsoft.Data.Sqlite;
using static JobServer.Tests.Server.Requests;
using static JobServer.Tests.Server.TestServer;
using Severity = JobServer.Protocol.Fn.LogEntry.Types.Severity.Types.Enum;
using State = JobServer.Protocol.Jobs.JobState.Types.Enum;

namespace JobServer.Tests.Server;

public class HistoryTests
{
    private static readonly Google.Protobuf.WellKnownTypes.Struct Checkpointed = OptionsOf("checkpoint_dir=/checkpoints", "api_token=real-token-value");

    [Fact]
    public async Task A_historic_job_shows_what_it_showed_while_live()
    {
        await using var server = await StartAsync();
        var (id, run) = await server.StartJobAsync(Pipeline(Docker()), OptionsOf("job_name=nightly"));
        run.Results = new() { Committed = { new MonitoringInfo { Urn = "count" } } };
        run.Stages = new() { Rounds = 3, Stages = { new StageProgress { Name = "Read" } } };
        run.Log(Severity.Warn, "slow");
        server.Time.Advance(TimeSpan.FromSeconds(2));
        var live = server.StreamAsync(id);
        run.Fail("broken", transformId: "t");
        var stream = await live;
        var summary = server.Host.Jobs.Find(id)!.Summary;

        await server.RestartAsync();
        var job = Assert.Single(server.Host.Jobs.List());
        Assert.Equal(summary, job.Summary);
        Assert.Equal(("nightly", State.Failed, "t", TimeSpan.FromSeconds(2)), (job.Name, job.State, job.Summary.Error!.TransformId, job.Summary.Ended - job.Summary.Started));
        Assert.Equal((Pipeline(Docker()), OptionsOf("job_name=nightly"), run.Results, run.Stages), (job.Pipeline(), job.Options(), job.Metrics(), job.Progress()));
        Assert.Equal(stream, await server.StreamAsync(id));
    }

    [Fact]
    public async Task A_history_of_schema_1_shows_its_finished_job_and_resumes_its_suspended_one()
    {
        await using var server = await StartOnAsync("history-1");

        var failed = Assert.Single(server.Host.Jobs.List(), job => job.Name == "nightly");
        Assert.Equal((State.Failed, "t", TimeSpan.FromSeconds(2)), (failed.State, failed.Summary.Error!.TransformId, failed.Summary.Ended - failed.Summary.Started));
        Assert.Equal((Pipeline(Docker()), OptionsOf("job_name=nightly")), (failed.Pipeline(), failed.Options()));
        Assert.Equal(("count", 3, "Read"), (failed.Metrics().Committed.Single().Urn, failed.Progress().Rounds, failed.Progress().Stages.Single().Name));
        Assert.Equal("slow", (await server.MessagesAsync(failed.Id))[0].MessageText);

        var id = Assert.Single(server.Host.Jobs.List(), job => job != failed).Id;
        var run = await server.Backend.RunOf(id);
        Assert.Equal(("code", OptionsOf("checkpoint_dir=/checkpoints")), (run.ContentOf(run.Dependencies()[0]), run.Definition.Spec.Options));
        run.End();
        Assert.Equal([State.Starting, State.Running, State.Stopped, State.Starting, State.Running, State.Done], await server.StatesAsync(id));
        Assert.Equal("before", (await server.MessagesAsync(id))[0].MessageText);
    }

    [Fact]
    public async Task The_history_keeps_the_jobs_that_ended_last_and_any_that_only_just_ended()
    {
        await using var server = await StartAsync("--history-size=2");
        var (slow, run) = await server.StartJobAsync();
        var (first, second) = (await server.FinishJobAsync(), await server.FinishJobAsync());
        run.End();
        await server.EndOfAsync(slow);
        Assert.Equal(new[] { slow, second }.Order(), (await server.Jobs.GetJobsAsync(new())).JobInfo.Select(job => job.JobId).Order());

        server.Time.Advance(TimeSpan.FromSeconds(59));
        Assert.Equal(3, (await server.StreamAsync(first)).Count);
        server.Time.Advance(TimeSpan.FromSeconds(10));
        Assert.Contains("--history-size", await RefusedAsync(StatusCode.NotFound, () => server.StateAsync(first)));
        Assert.Equal(0L, Sql(server, $"SELECT (SELECT count(*) FROM log WHERE job = '{first}') + (SELECT count(*) FROM parts WHERE job = '{first}')"));
        Assert.Equal(2L, Sql(server, "SELECT count(*) FROM jobs"));
    }

    [Fact]
    public async Task A_streaming_job_with_checkpoints_is_suspended_and_resumes_with_its_artifacts_secrets_and_log()
    {
        await using var server = await StartAsync();
        var (id, run) = await server.StartJobAsync(Unbounded(Needing(FileArtifact("/a"))), Checkpointed, new() { Files = { ["/a"] = "code" } });
        run.Log(Severity.Info, "before");
        await server.RestartAsync();
        Assert.True(run.Suspended && !run.Cancelled.IsCancellationRequested);

        var again = await server.Backend.RunOf(id);
        Assert.Equal(("code", Checkpointed), (again.ContentOf(again.Dependencies()[0]), again.Definition.Spec.Options));
        again.End();
        Assert.Equal([State.Starting, State.Running, State.Stopped, State.Starting, State.Running, State.Done], await server.StatesAsync(id));
        Assert.Equal("before", (await server.MessagesAsync(id))[0].MessageText);
        Assert.Empty(server.StagedFiles);
        Assert.Equal(0L, Sql(server, "SELECT count(*) FROM parts WHERE instr(content, CAST('real-token-value' AS BLOB))"));
    }

    [Fact]
    public async Task A_job_that_was_draining_resumes_draining()
    {
        await using var server = await StartAsync();
        var (id, _) = await server.StartJobAsync(Unbounded(), Checkpointed);
        await server.Jobs.DrainAsync(new() { JobId = id }, InTime);
        await server.RestartAsync();
        Assert.True((await server.Backend.RunOf(id)).Draining);
    }

    [Fact]
    public async Task Other_jobs_fail_when_the_server_stops_whether_running_or_waiting()
    {
        await using var server = await StartAsync("--max-running-jobs=2");
        string[] ids = [(await server.StartJobAsync(Unbounded())).Id, (await server.StartJobAsync(options: Checkpointed)).Id, await server.SubmitAsync()];
        await server.RestartAsync();
        foreach (var id in ids)
        {
            Assert.StartsWith("The job server was stopped before this job ended.", await server.ErrorAsync(id));
        }
    }

    [Fact]
    public async Task A_job_that_does_not_checkpoint_in_time_is_cut_short_and_still_resumes()
    {
        await using var server = await StartAsync("--shutdown-timeout=3s");
        var (id, run) = await server.StartJobAsync(Unbounded(), Checkpointed);
        run.Stubborn = true;
        var stopping = server.Host.StopAsync(default);
        Assert.True(run.Suspended);
        run.Stubborn = false;
        server.Time.Advance(TimeSpan.FromSeconds(3));
        await stopping.WaitAsync(Deadline);
        await server.RestartAsync();
        await server.Backend.RunOf(id);
        Assert.True(run.Cancelled.IsCancellationRequested);
    }

    [Fact]
    public async Task A_job_does_not_resume_without_its_artifacts_or_against_new_rules()
    {
        await using var server = await StartAsync();
        var (lost, _) = await server.StartJobAsync(Unbounded(Needing(FileArtifact("/a.whl"))), Checkpointed, new() { Files = { ["/a.whl"] = "code" } });
        var (forbidden, _) = await server.StartJobAsync(Unbounded(Process("/bin/boot")), Checkpointed);
        File.Delete(Assert.Single(server.StagedFiles));
        await server.RestartAsync("--allow-environment=docker");
        Assert.Contains("could not resume this job. Its artifact a.whl is no longer in", await server.ErrorAsync(lost));
        Assert.Contains("--allow-environment", await server.ErrorAsync(forbidden));
    }

    [Fact]
    public async Task A_job_ends_well_when_the_history_cannot_be_written_and_is_saved_once_it_can()
    {
        await using var server = await StartAsync();
        server.ExpectsErrors = true;
        Sql(server, "CREATE TRIGGER full BEFORE INSERT ON log BEGIN SELECT RAISE(ROLLBACK, 'database or disk is full'); END");
        var (id, run) = await server.StartJobAsync();
        run.End(RunOutcome.Done);
        Assert.Equal(State.Done, await server.EndOfAsync(id));
        Assert.Contains("disk is full", Assert.Single(await server.MessagesAsync(id)).MessageText);

        Sql(server, "DROP TRIGGER full");
        await server.RestartAsync();
        Assert.Equal([State.Starting, State.Running, State.Done], await server.StatesAsync(id));
    }

    [Fact]
    public async Task A_second_server_on_the_same_folder_is_refused_and_harms_nothing()
    {
        await using var server = await StartAsync();
        var spill = Path.Combine(server.Host.Data.Work, "spill");
        File.WriteAllText(spill, "");
        var error = await Assert.ThrowsAsync<StartupException>(() => StartAsync($"--data-dir={server.Folder["data"]}"));
        Assert.Contains($"another server (process {Environment.ProcessId}) is using it. Give another --data-dir.", error.Message);
        Assert.True(File.Exists(spill));
    }

    [Fact]
    public async Task A_history_from_a_newer_server_or_a_damaged_one_is_refused_and_left_alone()
    {
        await using var server = await StartAsync();
        Sql(server, "PRAGMA user_version = 2");
        Assert.Contains("written by a newer beam-job-server (schema 2; this one reads 1)", (await Assert.ThrowsAsync<StartupException>(() => server.RestartAsync())).Message);

        File.WriteAllText(server.Host.Data.History, new string('?', 5000));
        Assert.Contains("not a database", (await Assert.ThrowsAsync<StartupException>(() => server.RestartAsync())).Message);
        Assert.Equal(new string('?', 5000), File.ReadAllText(server.Host.Data.History));
    }

    [Fact]
    public async Task A_running_jobs_messages_and_progress_are_saved_as_it_goes()
    {
        await using var server = await StartAsync();
        var (_, run) = await server.StartJobAsync();
        run.Stages = new() { Engine = "made up" };
        run.Log(Severity.Info, "so far");
        await Eventually.TrueAsync(() =>
        {
            server.Time.Advance(TimeSpan.FromSeconds(5));
            return Sql(server, "SELECT (SELECT count(*) FROM log WHERE state = 0) + (SELECT count(*) FROM parts WHERE instr(content, CAST('made up' AS BLOB)))") is 2L;
        });
        Assert.Equal((long)State.Running, Sql(server, "SELECT state FROM jobs"));
    }

    private static object? Sql(TestServer server, string sql)
    {
        using var connection = new SqliteConnection($"Data Source={server.Host.Data.History};Pooling=False");
        connection.Open();
        using var command = new SqliteCommand(sql, connection);
        return command.ExecuteScalar();
    }
}
