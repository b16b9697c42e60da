using System.Text.Json;
using System.Text.Json.Nodes;
using JobServer.Jobs;
using JobServer.Model;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;

namespace JobServer.Web;

/// <summary>A job, its stages and its options, as the API shows them.</summary>
internal static class JobViews
{
    private const int ErrorLengthInList = 400;

    // The range of JavaScript's Date.
    private const long LatestTime = 8_640_000_000_000_000;

    /// <summary>Never reads the history, so that a long list stays cheap.</summary>
    public static JobView Brief(Job job)
    {
        var summary = job.Summary;
        var error = summary.Error is { } failure ? View(failure, Texts.Shorten(failure.Message, ErrorLengthInList), null) : null;
        return summary.State.IsFinal() ? View(summary, error, null, streaming: false) : View(summary, error, job.Progress(), IsStreaming(job.Pipeline()));
    }

    public static JobDetail Detail(Job job, long now)
    {
        var (summary, progress, pipeline) = (job.Summary, job.Progress(), job.Pipeline());
        var streaming = IsStreaming(pipeline);
        return new(
            now,
            View(summary, summary.Error is { } failure ? View(failure, failure.Message, pipeline) : null, progress, streaming),
            streaming,
            OrNull(progress.Engine),
            WebLink(progress.EngineUi),
            progress.Rounds,
            progress.Steps,
            progress.CheckpointTime > 0 ? new(progress.CheckpointNumber, progress.CheckpointTime, progress.CheckpointBytes) : null,
            [.. progress.Stages.Select(stage => View(stage, summary.State.IsFinal()))]);
    }

    public static OptionList Options(Job job)
    {
        var options = new JsonObject();
        foreach (var (key, value) in job.Options().Fields.OrderBy(field => field.Key, StringComparer.Ordinal))
        {
            options[PipelineOptions.NameOf(key)] = Json(value);
        }

        return new(options);
    }

    public static Watermark WatermarkAt(long millis) => millis switch
    {
        <= EventTime.Min => new("start"),
        >= EventTime.Max => new("end"),
        >= EventTime.EndOfGlobalWindow => new("endOfGlobalWindow"),
        _ => new("time", ClampTime(millis)),
    };

    public static long ClampTime(long millis) => Math.Clamp(millis, -LatestTime, LatestTime);

    /// <summary>A job's own Spark settings can choose this address, so any other scheme is dropped, and so is a password.</summary>
    public static string? WebLink(string address) =>
        Uri.TryCreate(address, UriKind.Absolute, out var uri) && uri.Scheme is "http" or "https"
            ? uri.GetComponents(UriComponents.AbsoluteUri & ~UriComponents.UserInfo, UriFormat.UriEscaped)
            : null;

    public static string? OrNull(string? text) => string.IsNullOrEmpty(text) ? null : text;

    public static string? NameOf(this Pipeline pipeline, string transformId) => OrNull(pipeline.Components?.Transforms.GetValueOrDefault(transformId)?.UniqueName);

    private static bool IsStreaming(Pipeline pipeline) =>
        pipeline.Components?.Pcollections.Values.Any(collection => collection.IsBounded == IsBounded.Types.Enum.Unbounded) ?? false;

    /// <summary>Python puts the exception after its stack, and other languages before.</summary>
    private static string Cause(string message)
    {
        var lines = message.Trim().Split('\n');
        var lastFrame = Array.FindLastIndex(lines, line => line.StartsWith("  File \"", StringComparison.Ordinal));
        var python = lines[0].Contains("Traceback (most recent call last)", StringComparison.Ordinal)
            ? lines.Skip(lastFrame + 1).FirstOrDefault(line => line is [not ' ', ..])
            : null;
        return Texts.Shorten((python ?? lines[0]).Trim(), ErrorLengthInList);
    }

    private static JobView View(JobSummary job, FailureView? error, JobProgress? progress, bool streaming) => new(
        job.Id,
        job.Name,
        job.State.Name(),
        job.Submitted.ToUnixTimeMilliseconds(),
        job.Started?.ToUnixTimeMilliseconds(),
        job.Ended?.ToUnixTimeMilliseconds(),
        error,
        progress?.Stages is not { } stages ? null : new(
            stages.Sum(stage => stage.Tasks),
            stages.Sum(stage => stage.TasksDone),
            stages.Sum(stage => stage.TasksFailed),
            stages.Count,
            stages.Count(stage => stage.State == StageProgress.Types.State.Done)),
        streaming && job.Ended is null && progress?.Stages.Count > 0 ? WatermarkAt(progress.Stages.Min(stage => stage.OutputWatermark)) : null);

    private static FailureView View(Failure failure, string message, Pipeline? pipeline) =>
        new(JsonNamingPolicy.SnakeCaseUpper.ConvertName(failure.Kind.ToString()), Cause(failure.Message), message, OrNull(failure.TransformId), pipeline?.NameOf(failure.TransformId));

    private static StageView View(StageProgress stage, bool jobEnded) => new()
    {
        Id = stage.Id,
        Name = stage.Name,
        State = jobEnded && stage.State is not (StageProgress.Types.State.Done or StageProgress.Types.State.Failed) ? "STOPPED" : stage.State.ToString().ToUpperInvariant(),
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
        HeldBy = jobEnded ? null : OrNull(stage.HeldBy),
    };

    private static JsonNode? Json(Google.Protobuf.WellKnownTypes.Value value) =>
        value.HasStringValue ? JsonValue.Create(value.StringValue)
        : value.HasBoolValue ? JsonValue.Create(value.BoolValue)
        : value.HasNumberValue ? MetricJson.Number(value.NumberValue)
        : value.ListValue is { } list ? new JsonArray([.. list.Values.Select(Json)])
        : value.StructValue is { } fields ? new JsonObject(fields.Fields.Select(field => KeyValuePair.Create(field.Key, Json(field.Value))))
        : null;
}
