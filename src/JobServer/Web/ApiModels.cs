using System.Text.Json.Nodes;
using System.Text.Json.Serialization;

namespace JobServer.Web;

// The bodies of /api/v1, which docs/monitoring.md describes. Fields may be added, but never renamed or removed.
// Times are milliseconds since the epoch.

/// <summary>The body of every answer whose status is an error.</summary>
internal sealed record ErrorBody(string Error);

/// <summary>The answer to <c>GET server</c>.</summary>
internal sealed record ServerView(string Version, long Now, long Started, bool Ready, int Running, int Waiting);

/// <summary>The answer to <c>GET jobs</c>, with the newest job first.</summary>
internal sealed record JobList(long Now, IReadOnlyList<JobView> Jobs);

/// <summary>A job as a list shows it, and the answer to <c>POST jobs/ID/cancel</c> and <c>drain</c>.</summary>
/// <param name="Tasks">In a list, only a live job has them.</param>
/// <param name="Watermark">Of the stage that is furthest behind. Only a live streaming job has one.</param>
internal sealed record JobView(
    string Id,
    string Name,
    string State,
    long Submitted,
    long? Started,
    long? Ended,
    FailureView? Error,
    TaskCounts? Tasks,
    WatermarkView? Watermark);

/// <summary>The body of <c>POST jobs/ID/savepoint</c>.</summary>
internal sealed record SavepointRequest(string Directory);

/// <summary>The answer to <c>POST jobs/ID/savepoint</c>.</summary>
internal sealed record SavepointView(string Id, string Directory, long Bytes);

/// <summary>Why a job failed.</summary>
/// <param name="Cause">The line of the message that says the most.</param>
internal sealed record FailureView(string Kind, string Cause, string Message, string? TransformId, string? Transform);

/// <summary>A job's tasks and stages, added up.</summary>
/// <param name="Total">Grows as stages start.</param>
internal sealed record TaskCounts(long Total, long Done, long Failed, int Stages, int StagesDone);

/// <summary>The answer to <c>GET jobs/ID</c>.</summary>
internal sealed record JobDetail(
    long Now,
    JobView Job,
    bool Streaming,
    string? Engine,
    string? EngineUi,
    long Rounds,
    long Steps,
    long LastRoundMillis,
    long Retries,
    long RetriesInARow,
    CheckpointView? Checkpoint,
    IReadOnlyList<StageView> Stages);

/// <summary>A job's newest checkpoint.</summary>
internal sealed record CheckpointView(long Number, long Time, long Bytes);

/// <summary>One stage's progress.</summary>
internal sealed record StageView
{
    public required int Id { get; init; }

    public required string Name { get; init; }

    public required string State { get; init; }

    public required IReadOnlyList<string> TransformIds { get; init; }

    public long Tasks { get; init; }

    public long TasksDone { get; init; }

    public long TasksFailed { get; init; }

    public long InputElements { get; init; }

    public long InputBytes { get; init; }

    public long OutputElements { get; init; }

    public long OutputBytes { get; init; }

    public long SpilledBytes { get; init; }

    public long StateBytes { get; init; }

    public long TaskMillis { get; init; }

    public long SlowestTaskMillis { get; init; }

    public long MedianTaskMillis { get; init; }

    public double? Skew { get; init; }

    public required WatermarkView InputWatermark { get; init; }

    public required WatermarkView OutputWatermark { get; init; }

    public string? HeldBy { get; init; }
}

/// <summary>A watermark. The ends of Beam's time line are beyond the integers that JavaScript holds, so they go by name.</summary>
/// <param name="At">start, time, endOfGlobalWindow or end.</param>
internal sealed record WatermarkView(string At, long? Time = null);

/// <summary>The answer to <c>GET jobs/ID/pipeline</c>.</summary>
/// <param name="Transforms">Each comes after its parent.</param>
internal sealed record PipelineView(IReadOnlyList<TransformView> Transforms, IReadOnlyList<CollectionView> Collections);

/// <summary>A PTransform. Its inputs and outputs are ids of PCollections.</summary>
internal sealed record TransformView(
    string Id,
    string Name,
    string Urn,
    string? Parent,
    IReadOnlyList<string> Inputs,
    IReadOnlyList<string> SideInputs,
    IReadOnlyList<string> Outputs);

/// <summary>A PCollection.</summary>
internal sealed record CollectionView(string Id, string Name, bool Unbounded, string? WindowFn);

/// <summary>The answer to <c>GET jobs/ID/activity</c>: the figures that the graph shows.</summary>
/// <param name="Elements">By collection id.</param>
/// <param name="Millis">By transform id, without the time of a composite's parts.</param>
internal sealed record Activity(Dictionary<string, long> Elements, Dictionary<string, long> Millis);

/// <summary>The answer to <c>GET jobs/ID/metrics</c>.</summary>
internal sealed record MetricList(IReadOnlyList<MetricView> Metrics);

/// <summary>One metric. <see cref="MetricJson"/> gives the shape of its values, which depends on its kind.</summary>
internal sealed record MetricView(
    string Urn,
    bool User,
    string? Namespace,
    string Name,
    string Kind,
    string? Transform,
    string? Collection,
    Dictionary<string, string> Labels,
    JsonNode? Attempted,
    JsonNode? Committed);

/// <summary>The answer to <c>GET jobs/ID/options</c>, with secrets masked.</summary>
internal sealed record OptionList(JsonObject Options);

/// <summary>The answer to <c>GET jobs/ID/logs</c>.</summary>
/// <param name="Next">The <c>after</c> with which to read on.</param>
/// <param name="More">The limit left out lines that match.</param>
/// <param name="Closed">The job will write no more lines.</param>
/// <param name="Dropped">Some lines of the range that was asked for are no longer kept.</param>
internal sealed record LogPage(IReadOnlyList<LogView> Lines, long Next, bool More, bool Closed, bool Dropped);

/// <summary>One of a job's messages. They are numbered in order, without gaps.</summary>
internal sealed record LogView(
    long Number,
    long Time,
    string Level,
    string Source,
    string? TransformId,
    string? Transform,
    string Text);

/// <summary>The generated serializers, for the server and the commands. They are strict, so other programs' JSON is refused.</summary>
[JsonSourceGenerationOptions(
    PropertyNamingPolicy = JsonKnownNamingPolicy.CamelCase,
    RespectNullableAnnotations = true,
    RespectRequiredConstructorParameters = true)]
[JsonSerializable(typeof(ErrorBody))]
[JsonSerializable(typeof(ServerView))]
[JsonSerializable(typeof(JobList))]
[JsonSerializable(typeof(JobDetail))]
[JsonSerializable(typeof(PipelineView))]
[JsonSerializable(typeof(Activity))]
[JsonSerializable(typeof(MetricList))]
[JsonSerializable(typeof(OptionList))]
[JsonSerializable(typeof(LogPage))]
[JsonSerializable(typeof(SavepointRequest))]
[JsonSerializable(typeof(SavepointView))]
internal sealed partial class ApiJson : JsonSerializerContext;
