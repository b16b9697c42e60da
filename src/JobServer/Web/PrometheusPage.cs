using System.Diagnostics;
using JobServer.Jobs;
using JobServer.Model.Metrics;
using JobServer.Protocol;
using Labels = (string Name, string? Value)[];

namespace JobServer.Web;

/// <summary>
/// Computes the series of <c>/metrics</c> afresh for each scrape. No label is called <c>job</c> or <c>namespace</c>, since scrapers
/// set those themselves.
/// </summary>
internal static class PrometheusPage
{
    /// <summary>A job stays on the page this long after it ends, so that its last values are scraped.</summary>
    public static readonly TimeSpan EndedJobRetention = TimeSpan.FromMinutes(5);

    /// <summary>The most ended jobs on the page. Each is read from the history.</summary>
    private const int MaxEndedJobs = 50;

    public static string Write(JobRegistry registry, DateTimeOffset now)
    {
        var text = new PrometheusText();
        AddServer(text, registry);
        foreach (var job in JobsToShow(registry, now))
        {
            Labels labels = [("job_id", job.Id), ("job_name", job.Name)];
            AddProgress(text, job, labels);
            AddMetrics(text, job, labels);
        }

        return text.ToString();
    }

    private static IEnumerable<Job> JobsToShow(JobRegistry registry, DateTimeOffset now)
    {
        // Each job's state is read once, so one that ends meanwhile is neither missed nor shown twice.
        var byHasEnded = registry.List().ToLookup(job => job.State.IsFinal());
        var live = byHasEnded[false];
        var recentlyEnded = byHasEnded[true]
            .Where(job => now - job.Summary.Changed < EndedJobRetention)
            .OrderBy(job => job.Summary.Changed)
            .TakeLast(MaxEndedJobs);
        return live.Concat(recentlyEnded);
    }

    private static double Seconds(long millis) => millis / 1000.0;

    private static void AddServer(PrometheusText text, JobRegistry registry)
    {
        var (running, waiting, ended) = registry.Counts();
        text.Add("beam_job_server_build_info", "The server's version.", 1, ("version", UiSite.Version));
        text.Add("beam_job_server_ready", "1 while the server takes jobs.", registry.IsStopping ? 0 : 1);
        text.Add("beam_job_server_jobs_running", "Jobs that are running.", running);
        text.Add("beam_job_server_jobs_waiting", "Jobs that wait for their turn.", waiting);
        foreach (var state in new[] { State.Done, State.Failed, State.Cancelled, State.Drained, State.Updated })
        {
            var count = ended.GetValueOrDefault(state);
            text.Add("beam_job_server_jobs_ended_total", "Jobs that have ended since the server started.", count, ("state", state.Name()));
        }

        using var process = Process.GetCurrentProcess();
        text.Add("process_start_time_seconds", "When the process started.", new DateTimeOffset(process.StartTime).ToUnixTimeSeconds());
        text.Add("process_cpu_seconds_total", "Processor time used.", Environment.CpuUsage.TotalTime.TotalSeconds);
        text.Add("process_resident_memory_bytes", "Resident memory.", Environment.WorkingSet);
        text.Add("process_open_fds", "Open files and sockets.", process.HandleCount);
        text.Add("process_threads", "Threads.", process.Threads.Count);
    }

    private static void AddProgress(PrometheusText text, Job job, Labels labels)
    {
        var summary = job.Summary;
        var progress = job.Progress();
        text.Add("beam_job_state", "1 for the state that the job is in.", 1, [.. labels, ("state", summary.State.Name())]);
        text.Add("beam_job_submitted_timestamp_seconds", "When the job was submitted.", summary.Submitted.ToUnixTimeSeconds(), labels);
        text.Add("beam_job_rounds_total", "Rounds that the job has finished.", progress.Rounds, labels);
        text.Add("beam_job_last_round_seconds", "How long the latest round took.", Seconds(progress.LastRoundMillis), labels);
        text.Add("beam_job_retries_total", "Times that the stream has backed off after a failure.", progress.Retries, labels);
        text.Add("beam_job_retries_in_a_row", "Such retries since a round was last committed.", progress.RetriesInARow, labels);
        if (progress.CheckpointTime > 0)
        {
            var checkpointTime = Seconds(progress.CheckpointTime);
            text.Add("beam_job_checkpoint_timestamp_seconds", "When the newest checkpoint was made.", checkpointTime, labels);
            text.Add("beam_job_checkpoint_bytes", "The size of the newest checkpoint.", progress.CheckpointBytes, labels);
        }

        foreach (var stage in progress.Stages)
        {
            AddStage(text, stage, [.. labels, ("stage", $"{stage.Id}"), ("stage_name", stage.Name)]);
        }
    }

    private static void AddStage(PrometheusText text, StageProgress stage, Labels labels)
    {
        text.Add("beam_stage_tasks_total", "Tasks that were made.", stage.Tasks, labels);
        text.Add("beam_stage_tasks_done_total", "Tasks that have finished.", stage.TasksDone, labels);
        text.Add("beam_stage_tasks_failed_total", "Attempts at a task that failed.", stage.TasksFailed, labels);
        text.Add("beam_stage_task_seconds_total", "Time that finished tasks took.", Seconds(stage.TaskMillis), labels);
        text.Add("beam_stage_input_elements_total", "Elements read from other stages.", stage.InputElements, labels);
        text.Add("beam_stage_input_bytes_total", "Bytes read from other stages.", stage.InputBytes, labels);
        text.Add("beam_stage_output_elements_total", "Elements written for other stages.", stage.OutputElements, labels);
        text.Add("beam_stage_output_bytes_total", "Bytes written for other stages.", stage.OutputBytes, labels);
        text.Add("beam_stage_spilled_bytes_total", "Bytes spilled to disk.", stage.SpilledBytes, labels);
        text.Add("beam_stage_state_bytes", "State kept between rounds.", stage.StateBytes, labels);
        if (JobViews.WatermarkAt(stage.OutputWatermark).Time is { } watermark)
        {
            var seconds = Seconds(watermark);
            text.Add("beam_stage_watermark_timestamp_seconds", "The output watermark. Absent at either end of time.", seconds, labels);
        }
    }

    private static void AddMetrics(PrometheusText text, Job job, Labels labels)
    {
        var producers = PipelineViews.Producers(job.Pipeline());
        foreach (var info in job.Metrics().Attempted)
        {
            var metric = MetricViews.Describe(info, producers);
            var name = metric.User ? "beam_user_metric" : "beam_system_metric";
            var help = metric.User ? "A metric of the pipeline's own code, as attempted." : "A metric of the SDK, as attempted.";
            foreach (var (stat, value) in MetricValues.Numbers(info))
            {
                text.Add(name, help, value, [.. labels, .. LabelsOf(metric, stat)]);
            }
        }
    }

    /// <param name="stat">Which of the metric's numbers the sample is, such as a distribution's max.</param>
    private static Labels LabelsOf(MetricView metric, string? stat)
    {
        var otherLabels = metric.Labels.OrderBy(label => label.Key, StringComparer.Ordinal);
        return
        [
            ("transform", metric.Transform),
            ("collection", metric.Collection),
            ("metric_namespace", metric.Namespace),
            ("metric", metric.Name),
            ("kind", metric.Kind),
            ("stat", stat),
            .. otherLabels.Select(label => ("label_" + label.Key, label.Value)),
        ];
    }
}
