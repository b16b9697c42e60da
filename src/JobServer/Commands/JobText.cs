using JobServer.Web;
using static JobServer.Commands.Terminal;

namespace JobServer.Commands;

/// <summary>Jobs, stages and log lines in words.</summary>
internal static class JobText
{
    private const int BarWidth = 20;

    public static IEnumerable<string> List(JobList list) => Table(list.Jobs
        .Select(job => new[] { job.Id, job.State, Time(job.Submitted), Elapsed(job, list.Now), job.Tasks is { } tasks ? $"{tasks.Done}/{tasks.Total}" : "-", job.Name })
        .Prepend(["ID", "STATE", "SUBMITTED", "TIME", "TASKS", "NAME"]));

    public static IEnumerable<string> Status(JobDetail detail)
    {
        var job = detail.Job;
        string?[][] facts =
        [
            ["Job", job.Id], ["Name", job.Name], ["State", job.State], ["Type", detail.Streaming ? "streaming" : "batch"], ["Submitted", Time(job.Submitted)],
            ["Time", Elapsed(job, detail.Now)], ["Engine", detail.Engine], ["Spark UI", detail.EngineUi],
            ["Checkpoint", detail.Checkpoint is { } saved ? $"{saved.Number}, at {Time(saved.Time)}, {Bytes(saved.Bytes)}" : null],
        ];
        var stages = detail.Stages
            .Select(stage => new[]
            {
                $"{stage.Id}", stage.State, $"{stage.TasksDone}/{stage.Tasks}", $"{stage.InputElements:N0}", $"{stage.OutputElements:N0}", Bytes(stage.OutputBytes),
                Bytes(stage.SpilledBytes), stage.Skew is { } skew ? $"{skew:0.0}x" : "-", stage.Name,
            })
            .Prepend(["STAGE", "STATE", "TASKS", "IN", "OUT", "WRITTEN", "SPILLED", "SKEW", "NAME"]);
        var holds = detail.Stages.Where(stage => stage.HeldBy is not null)
            .Select(stage => new[] { $"{stage.Id}", Describe(stage.OutputWatermark), stage.HeldBy! })
            .Prepend(["STAGE", "WATERMARK", "HELD BY"]).ToList();
        return
        [
            .. Table(facts.Where(fact => fact[1] is not null).Select(fact => new[] { fact[0]!, fact[1]! })),
            .. detail.Stages.Count > 0 ? Table(stages).Prepend("") : [],
            .. detail.Streaming && holds.Count > 1 ? Table(holds).Prepend("") : [],
            .. Failure(job),
        ];
    }

    public static IEnumerable<string> Failure(JobView job) =>
        job.Error is { } error ? ["", $"Error{(error.Transform is { } name ? $" in {OneLine(name)}" : "")}:", "    " + Indented(error.Message)] : [];

    /// <summary>Has no clock in it, so that it changes only when the job does.</summary>
    public static string Summary(JobDetail detail)
    {
        var tasks = detail.Job.Tasks ?? new(0, 0, 0, 0, 0);
        var progress = detail.Job.Watermark is { } slowest ? $"watermark {Describe(slowest)}" : $"stages {tasks.StagesDone}/{tasks.Stages}";
        return OneLine($"{detail.Job.State}  {progress}  tasks {tasks.Done}/{tasks.Total}{(tasks.Failed > 0 ? $" ({tasks.Failed} failed)" : "")}");
    }

    /// <summary>A screenful of progress bars. If not all stages fit, those at work come first.</summary>
    public static List<string> Bars(JobDetail detail, int columns, int rows)
    {
        var shown = detail.Stages.OrderBy(stage => stage.State switch { "FAILED" => 0, "RUNNING" => 1, "IDLE" => 2, "WAITING" => 3, _ => 4 })
            .Take(Math.Max(1, rows - 3)).OrderBy(stage => stage.Id).ToList();
        var bars = shown.Select(stage => new[] { Bar(stage), $"{stage.TasksDone}/{stage.Tasks}", stage.State.ToLowerInvariant(), stage.Name });
        string[] lines =
        [
            $"{Fit(OneLine(detail.Job.Name), 24)}  {Elapsed(detail.Job, detail.Now)}  {Summary(detail)}",
            .. shown.Count > 0 ? Table(bars) : [],
            .. shown.Count < detail.Stages.Count ? new[] { $"and {detail.Stages.Count - shown.Count} more stages" } : [],
        ];
        return [.. lines.Select(line => Fit(line, columns - 1))];
    }

    public static string Line(LogView line) =>
        $"{Time(line.Time)} {OneLine(line.Level).ToUpperInvariant(),-7} {(line.Transform is { } name ? $"[{OneLine(name)}] " : "")}{Indented(line.Text)}";

    private static string Bar(StageView stage)
    {
        var filled = stage.State == "DONE" ? BarWidth : (int)Math.Clamp(BarWidth * stage.TasksDone / Math.Max(1, stage.Tasks), 0, BarWidth);
        return new string('█', filled) + new string('░', BarWidth - filled);
    }

    private static string Elapsed(JobView job, long now) => job.Started is { } started ? Duration((job.Ended ?? now) - started) : "-";

    private static string Describe(Watermark mark) => mark.Time is { } time ? Time(time) : mark.At switch
    {
        "start" => "not started",
        "end" => "end of time",
        _ => "end of global window",
    };
}
