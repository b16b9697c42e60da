using JobServer.Jobs;

namespace JobServer.History;

/// <summary>The bulky parts of a stored job, each a protocol buffer. The numbers are stored.</summary>
internal enum JobPart
{
    Pipeline = 1,
    Options = 2,
    Progress = 3,
    Metrics = 4,

    /// <summary>The pipeline and options with their secrets. It is kept only while the job could resume.</summary>
    Request = 5,
}

/// <summary>One write to the history.</summary>
/// <param name="Entries">New in the job's log.</param>
/// <param name="OldestMessage">Stored messages numbered below this are removed.</param>
internal sealed record JobUpdate(JobSummary Summary, IReadOnlyList<MessageEntry> Entries, long OldestMessage = 0)
{
    public bool Draining { get; init; }

    public Dictionary<JobPart, byte[]> Parts { get; } = [];
}

/// <summary>A job that an earlier server did not see to its end.</summary>
internal sealed record UnfinishedJob(JobSummary Summary, bool Draining, IReadOnlyList<MessageEntry> Entries);
