using Google.Protobuf.WellKnownTypes;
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

/// <summary>What the history keeps of a job, and what becomes of jobs when the server restarts.</summary>
public class HistoryTests
{
    private static readonly Struct Checkpointed = OptionsOf("checkpoint_dir=/checkpoints", "api_token=real-token-value");

    private static readonly State[] StatesOfResumedJob =
        [State.Starting, State.Running, State.Stopped, State.Starting, State.Running, State.Done];

    [Fact]
    public async Task A_historic_job_shows_what_it_showed_while_live()
    {
        await using var server = await StartAsync();
        var (id, run) = await server.StartJobAsync(Pipeline(Docker()), OptionsOf("job_name=nightly"));
        run.Results = new() { Committed = { new MonitoringInfo { Urn = "count" } } };
        run.Stages = new() { Rounds = 3, Stages = { new StageProgress { Name = "Read" } } };
        run.Log(Severity.Warn, "slow");
        server.Time.Advance(TimeSpan.FromSeconds(2));
        var reading = server.StreamAsync(id);
        run.Fail("broken", transformId: "t");
        var liveStream = await reading;
        var liveSummary = server.Host.Jobs.Find(id)!.Summary;

        await server.RestartAsync();

        var job = Assert.Single(server.Host.Jobs.List());
        Assert.Equal(liveSummary, job.Summary);
        Assert.Equal("nightly", job.Name);
        Assert.Equal(State.Failed, job.State);
        Assert.Equal("t", job.Summary.Error!.TransformId);
        Assert.Equal(TimeSpan.FromSeconds(2), job.Summary.Ended - job.Summary.Started);
        Assert.Equal(Pipeline(Docker()), job.Pipeline());
        Assert.Equal(OptionsOf("job_name=nightly"), job.Options());
        Assert.Equal(run.Results, job.Metrics());
        Assert.Equal(run.Stages, job.Progress());
        Assert.Equal(liveStream, await server.StreamAsync(id));
    }

    [Fact]
    public async Task A_history_of_schema_1_shows_its_finished_job_and_resumes_its_suspended_one()
    {
        await using var server = await StartOnAsync("history-1");

        var failed = Assert.Single(server.Host.Jobs.List(), job => job.Name == "nightly");
        Assert.Equal(State.Failed, failed.State);
        Assert.Equal("t", failed.Summary.Error!.TransformId);
        Assert.Equal(TimeSpan.FromSeconds(2), failed.Summary.Ended - failed.Summary.Started);
        Assert.Equal(Pipeline(Docker()), failed.Pipeline());
        Assert.Equal(OptionsOf("job_name=nightly"), failed.Options());
        Assert.Equal("count", failed.Metrics().Committed.Single().Urn);
        Assert.Equal(3, failed.Progress().Rounds);
        Assert.Equal("Read", failed.Progress().Stages.Single().Name);
        Assert.Equal("slow", (await server.MessagesAsync(failed.Id))[0].MessageText);

        var resumedId = Assert.Single(server.Host.Jobs.List(), job => job != failed).Id;
        var run = await server.Coordinators.RunOf(resumedId);
        Assert.Equal("code", run.ContentOf(run.Dependencies()[0]));
        Assert.Equal(OptionsOf("checkpoint_dir=/checkpoints"), run.Request.Spec.Options);
        run.End();
        Assert.Equal(StatesOfResumedJob, await server.StatesAsync(resumedId));
        Assert.Equal("before", (await server.MessagesAsync(resumedId))[0].MessageText);
    }

    [Fact]
    public async Task The_history_keeps_the_jobs_that_ended_last_and_any_that_only_just_ended()
    {
        await using var server = await StartAsync("--history-size=2");
        var slow = await server.StartJobAsync();
        var first = await server.FinishJobAsync();
        var second = await server.FinishJobAsync();
        slow.Run.End();
        await server.EndOfAsync(slow.Id);
        var listed = await server.ListJobsAsync();
        Assert.Equal(new[] { slow.Id, second }.Order(), listed.Select(job => job.JobId).Order());

        // The job that ended first is no longer listed, but can be found by its id for a minute.
        server.Time.Advance(TimeSpan.FromSeconds(59));
        Assert.Equal(3, (await server.StreamAsync(first)).Count);

        server.Time.Advance(TimeSpan.FromSeconds(10));
        Assert.Contains("--history-size", await RefusedAsync(StatusCode.NotFound, () => server.StateAsync(first)));
        Assert.Equal(0L, Sql(server, $"SELECT count(*) FROM log WHERE job = '{first}'"));
        Assert.Equal(0L, Sql(server, $"SELECT count(*) FROM parts WHERE job = '{first}'"));
        Assert.Equal(2L, Sql(server, "SELECT count(*) FROM jobs"));
    }

    [Fact]
    public async Task A_streaming_job_with_checkpoints_is_suspended_and_resumes_with_its_artifacts_secrets_and_log()
    {
        await using var server = await StartAsync();
        var (id, run) = await server.StartJobAsync(Unbounded(Needing(FileArtifact("/a"))), Checkpointed, StagingClient.With("/a", "code"));
        run.Log(Severity.Info, "before");

        await server.RestartAsync();
        Assert.True(run.Suspended);
        Assert.False(run.Cancelled.IsCancellationRequested);

        var resumed = await server.Coordinators.RunOf(id);
        Assert.Equal("code", resumed.ContentOf(resumed.Dependencies()[0]));
        Assert.Equal(Checkpointed, resumed.Request.Spec.Options);

        resumed.End();
        Assert.Equal(StatesOfResumedJob, await server.StatesAsync(id));
        Assert.Equal("before", (await server.MessagesAsync(id))[0].MessageText);
        Assert.Empty(server.StagedFiles);
        Assert.Equal(0L, CountPartsThatContain(server, "real-token-value"));
    }

    [Fact]
    public async Task A_job_that_was_draining_resumes_draining()
    {
        await using var server = await StartAsync();
        var (id, _) = await server.StartJobAsync(Unbounded(), Checkpointed);
        await server.DrainAsync(id);

        await server.RestartAsync();

        var resumed = await server.Coordinators.RunOf(id);
        Assert.True(resumed.Draining);
    }

    [Fact]
    public async Task Other_jobs_fail_when_the_server_stops_whether_running_or_waiting()
    {
        await using var server = await StartAsync("--max-running-jobs=2");
        var (streamingWithoutCheckpoints, _) = await server.StartJobAsync(Unbounded());
        var (batch, _) = await server.StartJobAsync(options: Checkpointed);
        var waiting = await server.SubmitAsync();

        await server.RestartAsync();

        foreach (var id in new[] { streamingWithoutCheckpoints, batch, waiting })
        {
            Assert.StartsWith("The job server was stopped before this job ended.", await server.ErrorAsync(id));
        }
    }

    [Fact]
    public async Task A_job_that_does_not_checkpoint_in_time_is_cut_short_and_still_resumes()
    {
        await using var server = await StartAsync("--shutdown-timeout=3s");
        var (id, run) = await server.StartJobAsync(Unbounded(), Checkpointed);

        // The run ignores the request to suspend, but obeys the cancellation that follows it.
        run.IgnoresStopRequests = true;
        var stopping = server.Host.StopAsync(default);
        Assert.True(run.Suspended);
        run.IgnoresStopRequests = false;
        server.Time.Advance(TimeSpan.FromSeconds(3));
        await stopping.WaitAsync(Deadline);

        await server.RestartAsync();
        await server.Coordinators.RunOf(id);
        Assert.True(run.Cancelled.IsCancellationRequested);
        Assert.Contains($"[{id}] Took no checkpoint as the server stopped. The server did not wait", server.Log.Text);
    }

    [Fact]
    public async Task A_checkpoint_that_fails_as_the_server_stops_is_reported_and_the_job_still_resumes()
    {
        await using var server = await StartAsync();
        var (id, run) = await server.StartJobAsync(Unbounded(), Checkpointed);
        run.IgnoresStopRequests = true;
        var stopping = server.Host.StopAsync(default);
        run.Fail("The store refused real-token-value.");
        await stopping.WaitAsync(Deadline);

        await server.RestartAsync();
        var resumed = await server.Coordinators.RunOf(id);
        resumed.End();

        Assert.Equal(StatesOfResumedJob, await server.StatesAsync(id));
        var warning = (await server.MessagesAsync(id))[0].MessageText;
        Assert.Matches("^The job stopped without a last checkpoint.* The store refused", warning);
        Assert.Contains($"Warning: [{id}] Took no checkpoint as the server stopped. The store refused", server.Log.Text);
        Assert.DoesNotContain("real-token-value", warning + server.Log.Text);
    }

    [Fact]
    public async Task A_job_does_not_resume_without_its_artifacts_or_against_new_rules()
    {
        await using var server = await StartAsync();
        var withArtifact = Unbounded(Needing(FileArtifact("/a.whl")));
        var (lost, _) = await server.StartJobAsync(withArtifact, Checkpointed, StagingClient.With("/a.whl", "code"));
        var (forbidden, _) = await server.StartJobAsync(Unbounded(Process("/bin/boot")), OptionsOf("checkpoint_dir=/others"));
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
        Assert.Contains("disk is full", await server.OnlyMessageAsync(id));

        Sql(server, "DROP TRIGGER full");
        await server.RestartAsync();
        Assert.Equal([State.Starting, State.Running, State.Done], await server.StatesAsync(id));
    }

    [Fact]
    public async Task A_second_server_on_the_same_folder_is_refused_and_harms_nothing()
    {
        await using var server = await StartAsync();
        var spill = Path.Combine(server.Host.Data.WorkFolder, "spill");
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
        var newer = await Assert.ThrowsAsync<StartupException>(() => server.RestartAsync());
        Assert.Contains("written by a newer beam-job-server (schema 2; this one reads 1)", newer.Message);

        var garbage = new string('?', 5000);
        File.WriteAllText(server.Host.Data.HistoryFile, garbage);
        var damaged = await Assert.ThrowsAsync<StartupException>(() => server.RestartAsync());
        Assert.Contains("not a database", damaged.Message);
        Assert.Equal(garbage, File.ReadAllText(server.Host.Data.HistoryFile));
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
            var messageIsSaved = Sql(server, "SELECT count(*) FROM log WHERE state = 0") is 1L;
            var progressIsSaved = CountPartsThatContain(server, "made up") == 1;
            return messageIsSaved && progressIsSaved;
        });

        Assert.Equal((long)State.Running, Sql(server, "SELECT state FROM jobs"));
    }

    private static long CountPartsThatContain(TestServer server, string text) =>
        (long)Sql(server, $"SELECT count(*) FROM parts WHERE instr(content, CAST('{text}' AS BLOB))")!;

    /// <summary>Runs a statement on the server's history, over a connection of the test's own, and returns its first value.</summary>
    private static object? Sql(TestServer server, string sql)
    {
        using var connection = new SqliteConnection($"Data Source={server.Host.Data.HistoryFile};Pooling=False");
        connection.Open();
        using var command = new SqliteCommand(sql, connection);
        return command.ExecuteScalar();
    }
}
