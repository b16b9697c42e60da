using Google.Protobuf.WellKnownTypes;
using JobServer.Protocol;
using JobServer.Protocol.Jobs;
using JobServer.Protocol.Pipelines;

namespace JobServer.Jobs;

/// <summary>What a list of jobs shows of one, at one moment.</summary>
/// <param name="State">STARTING while it waits for its turn.</param>
/// <param name="Changed">When it took that state.</param>
/// <param name="Error">Why it FAILED.</param>
internal sealed record JobSummary(
    string Id, string Name, State State, DateTimeOffset Submitted, DateTimeOffset Changed, DateTimeOffset? Started = null, Failure? Error = null)
{
    public DateTimeOffset? Ended => State.IsFinal() ? Changed : null;
}

/// <summary>The bulky parts of a job: in memory while it is live, and in the history afterwards.</summary>
internal interface IJobContent
{
    Pipeline Pipeline();

    Struct Options();

    JobProgress Progress();

    MetricResults Metrics();

    MessageBuffer Log();
}

/// <summary>
/// A job, live or historic. Any thread may use it. Secrets are masked in all that it shows. For a historic job, each of
/// <see cref="Pipeline"/> to <see cref="Log"/> reads the history. Callers must not change what they get.
/// </summary>
internal sealed class Job(JobSummary summary, IJobContent content)
{
    private volatile JobSummary _summary = summary;
    private volatile IJobContent _content = content;

    public JobSummary Summary { get => _summary; set => _summary = value; }

    public string Id => _summary.Id;

    public string Name => _summary.Name;

    public State State => _summary.State;

    /// <summary>As submitted, with its artifacts as they were staged.</summary>
    public Pipeline Pipeline() => _content.Pipeline();

    public Struct Options() => _content.Options();

    public JobProgress Progress() => _content.Progress();

    public MetricResults Metrics() => _content.Metrics();

    public MessageBuffer Log() => _content.Log();

    /// <summary>Completes when the job has ended, or has been suspended by a server that is stopping.</summary>
    public Task Finished => (_content as LiveJob)?.Finished ?? Task.CompletedTask;

    /// <summary>Asks the job to stop. Does nothing if it has ended.</summary>
    public void Cancel() => (_content as LiveJob)?.Cancel();

    /// <summary>Asks the job to stop its sources and close its windows. Does nothing if it has ended, or is being cancelled.</summary>
    public void Drain() => (_content as LiveJob)?.Drain();

    /// <summary>Frees the job's memory, once the history has it all.</summary>
    public void Archive(IJobContent stored) => _content = stored;
}
