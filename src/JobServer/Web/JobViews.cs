using System.Text.Json;
using System.Text.Json.Nodes;
using JobServer.Jobs;
using JobServer.Model;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;
using Value = Google.Protobuf.WellKnownTypes.Value;

namespace JobServer.Web;

/// <summary>Makes the API's views of a job, its stages and its options, for <see cref="UiSite"/>.</summary>
internal static class JobViews
{
    private const int MaxBriefErrorLength = 400;

    // JavaScript's Date reaches this many milliseconds to either side of the epoch.
    private const long MaxJavaScriptTime = 8_640_000_000_000_000;

    /// <summary>A job as a list shows it. This never reads the history, so that a long list stays cheap.</summary>
    public static JobView Brief(Job job)
    {
        var summary = job.Summary;
        FailureView? error = null;
        if (summary.Error is { } failure)
        {
            error = ViewOfFailure(failure, LongText.Shorten(failure.Message, MaxBriefErrorLength), pipeline: null);
        }

        if (summary.State.IsFinal())
        {
            return ViewOfJob(summary, error, progress: null, isStreaming: false);
        }

        return ViewOfJob(summary, error, job.Progress(), IsStreaming(job.Pipeline()));
    }

    public static JobDetail Detail(Job job, long now)
    {
        var summary = job.Summary;
        var progress = job.Progress();
        var pipeline = job.Pipeline();
        var isStreaming = IsStreaming(pipeline);
        var error = summary.Error is { } failure ? ViewOfFailure(failure, failure.Message, pipeline) : null;
        var checkpoint = progress.CheckpointTime > 0
            ? new CheckpointView(progress.CheckpointNumber, progress.CheckpointTime, progress.CheckpointBytes)
            : null;
        return new JobDetail(
            Now: now,
            Job: ViewOfJob(summary, error, progress, isStreaming),
            Streaming: isStreaming,
            Engine: NullIfEmpty(progress.Engine),
            EngineUi: WebLink(progress.EngineUi),
            Rounds: progress.Rounds,
            Steps: progress.Steps,
            LastRoundMillis: progress.LastRoundMillis,
            Retries: progress.Retries,
            RetriesInARow: progress.RetriesInARow,
            Checkpoint: checkpoint,
            Stages: [.. progress.Stages.Select(stage => ViewOfStage(stage, summary.State.IsFinal()))]);
    }

    public static OptionList Options(Job job)
    {
        var options = new JsonObject();
        foreach (var (key, value) in job.Options().Fields.OrderBy(field => field.Key, StringComparer.Ordinal))
        {
            options[PipelineOptions.NameOf(key)] = ToJson(value);
        }

        return new OptionList(options);
    }

    public static WatermarkView WatermarkAt(long millis) => millis switch
    {
        <= EventTime.Min => new("start"),
        >= EventTime.Max => new("end"),
        >= EventTime.EndOfGlobalWindow => new("endOfGlobalWindow"),
        _ => new("time", ClampTime(millis)),
    };

    /// <summary>Brings a time within the range of JavaScript's Date.</summary>
    public static long ClampTime(long millis) => Math.Clamp(millis, -MaxJavaScriptTime, MaxJavaScriptTime);

    /// <summary>
    /// Makes an address safe to show as a link. A job's own Spark settings can choose it, so it loses any password, and is null unless
    /// it is HTTP or HTTPS.
    /// </summary>
    public static string? WebLink(string address)
    {
        if (!Uri.TryCreate(address, UriKind.Absolute, out var uri) || uri.Scheme is not ("http" or "https"))
        {
            return null;
        }

        return uri.GetComponents(UriComponents.AbsoluteUri & ~UriComponents.UserInfo, UriFormat.UriEscaped);
    }

    /// <summary>Protobuf has an empty string where the API has null.</summary>
    public static string? NullIfEmpty(string? text) => string.IsNullOrEmpty(text) ? null : text;

    /// <summary>The unique name of a transform, or null if the pipeline has none with this id.</summary>
    public static string? NameOf(this Pipeline pipeline, string transformId) =>
        NullIfEmpty(pipeline.Components?.Transforms.GetValueOrDefault(transformId)?.UniqueName);

    private static bool IsStreaming(Pipeline pipeline) =>
        pipeline.Components?.Pcollections.Values.Any(collection => collection.IsBounded == IsBounded.Types.Enum.Unbounded) ?? false;

    /// <summary>The line of a failure that names the exception. Python puts it after the stack, and other languages before.</summary>
    private static string CauseOf(string message)
    {
        var lines = message.Trim().Split('\n');
        var cause = lines[0];
        if (cause.Contains("Traceback (most recent call last)", StringComparison.Ordinal))
        {
            // It is the first line after the last frame that is not indented.
            var lastFrame = Array.FindLastIndex(lines, line => line.StartsWith("  File \"", StringComparison.Ordinal));
            cause = lines.Skip(lastFrame + 1).FirstOrDefault(line => line is [not ' ', ..], cause);
        }

        return LongText.Shorten(cause.Trim(), MaxBriefErrorLength);
    }

    private static JobView ViewOfJob(JobSummary job, FailureView? error, JobProgress? progress, bool isStreaming)
    {
        WatermarkView? slowestWatermark = null;
        if (isStreaming && job.Ended is null && progress is { Stages.Count: > 0 })
        {
            slowestWatermark = WatermarkAt(progress.Stages.Min(stage => stage.OutputWatermark));
        }

        return new JobView(
            Id: job.Id,
            Name: job.Name,
            State: job.State.Name(),
            Submitted: job.Submitted.ToUnixTimeMilliseconds(),
            Started: job.Started?.ToUnixTimeMilliseconds(),
            Ended: job.Ended?.ToUnixTimeMilliseconds(),
            Error: error,
            Tasks: progress is null ? null : CountTasks(progress),
            Watermark: slowestWatermark);
    }

    private static TaskCounts CountTasks(JobProgress progress) => new(
        Total: progress.Stages.Sum(stage => stage.Tasks),
        Done: progress.Stages.Sum(stage => stage.TasksDone),
        Failed: progress.Stages.Sum(stage => stage.TasksFailed),
        Stages: progress.Stages.Count,
        StagesDone: progress.Stages.Count(stage => stage.State == StageProgress.Types.State.Done));

    private static FailureView ViewOfFailure(Failure failure, string message, Pipeline? pipeline) => new(
        Kind: JsonNamingPolicy.SnakeCaseUpper.ConvertName(failure.Kind.ToString()),
        Cause: CauseOf(failure.Message),
        Message: message,
        TransformId: NullIfEmpty(failure.TransformId),
        Transform: pipeline?.NameOf(failure.TransformId));

    private static StageView ViewOfStage(StageProgress stage, bool jobEnded) => new()
    {
        Id = stage.Id,
        Name = stage.Name,
        State = StateOf(stage, jobEnded),
        TransformIds = stage.TransformIds,
        Tasks = stage.Tasks,
        TasksDone = stage.TasksDone,
        TasksFailed = stage.TasksFailed,
        InputElements = stage.InputElements,
        InputBytes = stage.InputBytes,
        OutputElements = stage.OutputElements,
        OutputBytes = stage.OutputBytes,
        SpilledBytes = stage.SpilledBytes,
        StateBytes = stage.StateBytes,
        TaskMillis = stage.TaskMillis,
        SlowestTaskMillis = stage.SlowestTaskMillis,
        MedianTaskMillis = stage.MedianTaskMillis,
        Skew = stage.MedianTaskMillis > 0 ? Math.Round((double)stage.SlowestTaskMillis / stage.MedianTaskMillis, 2) : null,
        InputWatermark = WatermarkAt(stage.InputWatermark),
        OutputWatermark = WatermarkAt(stage.OutputWatermark),
        HeldBy = jobEnded ? null : NullIfEmpty(stage.HeldBy),
    };

    /// <summary>A job's last progress report may show stages at work, which stopped when the job ended.</summary>
    private static string StateOf(StageProgress stage, bool jobEnded)
    {
        var stageEnded = stage.State is StageProgress.Types.State.Done or StageProgress.Types.State.Failed;
        return jobEnded && !stageEnded ? "STOPPED" : stage.State.ToString().ToUpperInvariant();
    }

    private static JsonNode? ToJson(Value value) => value.KindCase switch
    {
        Value.KindOneofCase.StringValue => JsonValue.Create(value.StringValue),
        Value.KindOneofCase.BoolValue => JsonValue.Create(value.BoolValue),
        Value.KindOneofCase.NumberValue => MetricJson.Number(value.NumberValue),
        Value.KindOneofCase.ListValue => new JsonArray([.. value.ListValue.Values.Select(ToJson)]),
        Value.KindOneofCase.StructValue =>
            new JsonObject(value.StructValue.Fields.Select(field => KeyValuePair.Create(field.Key, ToJson(field.Value)))),
        _ => null,
    };
}
