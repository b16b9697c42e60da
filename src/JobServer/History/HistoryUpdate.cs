using JobServer.Jobs;

namespace JobServer.History;

/// <summary>The large parts of a job in the history, each a protocol buffer. The numbers are stored, so they must not change.</summary>
internal enum StoredPart
{
    Pipeline = 1,
    Options = 2,
    Progress = 3,
    Metrics = 4,

    /// <summary>The pipeline and options with their secrets unmasked. It is kept only while the job could resume.</summary>
    Request = 5,

    /// <summary>The job that an update replaces, as a Struct. A release that does not know this part ignores it.</summary>
    UpdateTarget = 6,
}

/// <summary>One transaction on the <see cref="JobHistory"/>: a job's summary, and whatever else of it is new.</summary>
/// <param name="NewEntries">The messages and changes of state that are not stored yet.</param>
/// <param name="OldestMessage">Stored messages that are numbered below this are removed.</param>
internal sealed record HistoryUpdate(JobSummary Summary, IReadOnlyList<MessageEntry> NewEntries, long OldestMessage = 0)
{
    public bool Draining { get; init; }

    /// <summary>The parts to add or replace. The others stay as they are.</summary>
    public Dictionary<StoredPart, byte[]> Parts { get; } = [];
}
