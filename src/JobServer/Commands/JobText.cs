using JobServer.Web;
using static JobServer.Commands.Terminal;
using static JobServer.Commands.TextFormat;

namespace JobServer.Commands;

/// <summary>Turns the API's jobs, stages and log lines into the lines that <see cref="JobCommands"/> prints.</summary>
internal static class JobText
{
    private const int BarWidth = 20;
    private const int MaxJobNameWidth = 24;

    // The heading, the line that counts the stages left out, and the line that the cursor is on.
    private const int RowsBesideBars = 3;

    public static IEnumerable<string> List(JobList list)
    {
        List<string[]> rows = [["ID", "STATE", "SUBMITTED", "TIME", "TASKS", "NAME"]];
        foreach (var job in list.Jobs)
        {
            var tasks = job.Tasks is null ? "-" : $"{job.Tasks.Done}/{job.Tasks.Total}";
            rows.Add([job.Id, job.State, Time(job.Submitted), Elapsed(job, list.Now), tasks, job.Name]);
        }

        return Table(rows);
    }

    public static IEnumerable<string> Status(JobDetail detail)
    {
        var lines = Table(FactRows(detail)).ToList();
        if (detail.Stages.Count > 0)
        {
            lines.Add("");
            lines.AddRange(Table(StageRows(detail.Stages)));
        }

        var heldStages = detail.Stages.Where(stage => stage.HeldBy is not null).ToList();
        if (detail.Streaming && heldStages.Count > 0)
        {
            lines.Add("");
            lines.AddRange(Table(WatermarkHoldRows(heldStages)));
        }

        lines.AddRange(Failure(detail.Job));
        return lines;
    }

    /// <returns>No lines if the job has not failed.</returns>
    public static IEnumerable<string> Failure(JobView job)
    {
        if (job.Error is not { } error)
        {
            return [];
        }

        var heading = error.Transform is null ? "Error:" : $"Error in {OneLine(error.Transform)}:";
        return ["", heading, "    " + Indented(error.Message)];
    }

    /// <summary>A job's progress in one line. It has no clock in it, so that it changes only when the job does.</summary>
    public static string Summary(JobDetail detail)
    {
        var job = detail.Job;
        var tasks = job.Tasks ?? new TaskCounts(Total: 0, Done: 0, Failed: 0, Stages: 0, StagesDone: 0);
        var progress = job.Watermark is null ? $"stages {tasks.StagesDone}/{tasks.Stages}" : $"watermark {Describe(job.Watermark)}";
        var failures = tasks.Failed > 0 ? $" ({tasks.Failed} failed)" : "";
        return OneLine($"{job.State}  {progress}  tasks {tasks.Done}/{tasks.Total}{failures}");
    }

    /// <summary>A screenful of progress bars. If not all stages fit, those that have failed or are at work are kept.</summary>
    public static List<string> ProgressBars(JobDetail detail, int columns, int rows)
    {
        var maxBars = Math.Max(1, rows - RowsBesideBars);
        var shown = detail.Stages.OrderBy(DisplayPriority).Take(maxBars).OrderBy(stage => stage.Id).ToList();

        var name = Fit(OneLine(detail.Job.Name), MaxJobNameWidth);
        List<string> lines = [$"{name}  {Elapsed(detail.Job, detail.Now)}  {Summary(detail)}"];
        if (shown.Count > 0)
        {
            lines.AddRange(Table(shown.Select(ProgressRow)));
        }

        if (shown.Count < detail.Stages.Count)
        {
            lines.Add($"and {detail.Stages.Count - shown.Count} more stages");
        }

        // The last column stays empty, since some terminals wrap as soon as it is written.
        return lines.ConvertAll(line => Fit(line, columns - 1));
    }

    public static string LogLine(LogView line)
    {
        var level = OneLine(line.Level).ToUpperInvariant();
        var transform = line.Transform is null ? "" : $"[{OneLine(line.Transform)}] ";
        return $"{Time(line.Time)} {level,-7} {transform}{Indented(line.Text)}";
    }

    private static IEnumerable<string[]> FactRows(JobDetail detail)
    {
        var job = detail.Job;
        yield return ["Job", job.Id];
        yield return ["Name", job.Name];
        yield return ["State", job.State];
        yield return ["Type", detail.Streaming ? "streaming" : "batch"];
        yield return ["Submitted", Time(job.Submitted)];
        yield return ["Time", Elapsed(job, detail.Now)];
        if (detail.Engine is not null)
        {
            yield return ["Engine", detail.Engine];
        }

        if (detail.EngineUi is not null)
        {
            yield return ["Spark UI", detail.EngineUi];
        }

        if (job.Ended is null && detail.RetriesInARow > 0)
        {
            yield return ["Retrying", $"{detail.RetriesInARow} in a row. The job's logs say why."];
        }

        if (detail.Checkpoint is { } checkpoint)
        {
            yield return ["Checkpoint", $"{checkpoint.Number}, at {Time(checkpoint.Time)}, {Bytes(checkpoint.Bytes)}"];
        }
    }

    private static IEnumerable<string[]> StageRows(IEnumerable<StageView> stages)
    {
        yield return ["STAGE", "STATE", "TASKS", "IN", "OUT", "WRITTEN", "SPILLED", "SKEW", "NAME"];
        foreach (var stage in stages)
        {
            yield return
            [
                $"{stage.Id}",
                stage.State,
                $"{stage.TasksDone}/{stage.Tasks}",
                $"{stage.InputElements:N0}",
                $"{stage.OutputElements:N0}",
                Bytes(stage.OutputBytes),
                Bytes(stage.SpilledBytes),
                stage.Skew is { } skew ? $"{skew:0.0}x" : "-",
                stage.Name,
            ];
        }
    }

    private static IEnumerable<string[]> WatermarkHoldRows(IEnumerable<StageView> heldStages)
    {
        yield return ["STAGE", "WATERMARK", "HELD BY"];
        foreach (var stage in heldStages)
        {
            yield return [$"{stage.Id}", Describe(stage.OutputWatermark), stage.HeldBy!];
        }
    }

    private static int DisplayPriority(StageView stage) => stage.State switch
    {
        "FAILED" => 0,
        "RUNNING" => 1,
        "IDLE" => 2,
        "WAITING" => 3,
        _ => 4,
    };

    private static string[] ProgressRow(StageView stage) =>
        [Bar(stage), $"{stage.TasksDone}/{stage.Tasks}", stage.State.ToLowerInvariant(), stage.Name];

    private static string Bar(StageView stage)
    {
        // A stage with no input is done without having had a task.
        var filled = BarWidth;
        if (stage.State != "DONE")
        {
            filled = (int)Math.Clamp(BarWidth * stage.TasksDone / Math.Max(1, stage.Tasks), 0, BarWidth);
        }

        return new string('█', filled) + new string('░', BarWidth - filled);
    }

    private static string Elapsed(JobView job, long now)
    {
        if (job.Started is not { } started)
        {
            return "-";
        }

        return Duration((job.Ended ?? now) - started);
    }

    private static string Describe(WatermarkView watermark) => watermark switch
    {
        { Time: { } time } => Time(time),
        { At: "start" } => "not started",
        { At: "end" } => "end of time",
        _ => "end of global window",
    };
}
