using System.Collections.Concurrent;
using Google.Protobuf;
using Google.Protobuf.WellKnownTypes;
using JobServer.Configuration;
using JobServer.Jobs;
using JobServer.Protocol;
using JobServer.Protocol.Jobs;
using JobServer.Protocol.Pipelines;
using Microsoft.Data.Sqlite;

namespace JobServer.History;

/// <summary>
/// The server's record of its jobs, in SQLite. A job is in it from Run until <c>--history-size</c> newer ones have ended, across
/// restarts. Any thread may call it.
/// </summary>
/// <remarks>
/// A write appends to the write-ahead log and does not wait for the disk. It survives a crash of the server. A loss of power can
/// take back the newest writes, but cannot damage the file.
/// </remarks>
internal sealed class JobHistory : IDisposable
{
    private const int SchemaVersion = 1;
    private const int MaxJournalBytes = 8 << 20;
    private const string TargetJobField = "job";
    private const string TargetFolderField = "folder";

    // Times are in Unix milliseconds. "part" is a StoredPart. In "log", a state of 0 marks a message and not a change of state.
    private const string Schema = """
        CREATE TABLE jobs (
            id TEXT PRIMARY KEY, name TEXT NOT NULL, state INTEGER NOT NULL, draining INTEGER NOT NULL,
            submitted INTEGER NOT NULL, started INTEGER, changed INTEGER NOT NULL, error BLOB);
        CREATE TABLE parts (job TEXT NOT NULL, part INTEGER NOT NULL, content BLOB NOT NULL, PRIMARY KEY (job, part));
        CREATE TABLE log (
            job TEXT NOT NULL, number INTEGER NOT NULL, state INTEGER NOT NULL, line BLOB NOT NULL, PRIMARY KEY (job, number));
        """;

    private readonly SqliteDatabase _database;

    // The last write of each job that could not be saved, by the job's id. The lock lets only one thread at a time retry them.
    private readonly ConcurrentDictionary<string, Func<bool>> _failedWrites = [];
    private readonly Lock _lock = new();

    /// <exception cref="StartupException">The file is damaged, or is from a newer server.</exception>
    public JobHistory(string path)
    {
        _database = new SqliteDatabase(path);
        try
        {
            Open(path);
        }
        catch (StartupException)
        {
            Dispose();
            throw;
        }
        catch (Exception e)
        {
            Dispose();
            throw Unreadable(path, e);
        }
    }

    public static StartupException Unreadable(string path, Exception cause) => new(
        $"Cannot use the history in {path}: {cause.Message} Free some space, or move the file away to start with no history.",
        cause);

    public static byte[] Encode(UpdateTarget target)
    {
        var fields = new Struct { Fields = { [TargetJobField] = Value.ForString(target.JobId) } };
        if (target.StateFolder is not null)
        {
            fields.Fields[TargetFolderField] = Value.ForString(target.StateFolder);
        }

        return fields.ToByteArray();
    }

    /// <summary>Every job, in the order in which they were submitted, and whether it was asked to drain.</summary>
    public List<(JobSummary Summary, bool Draining)> List() =>
        _database.Query(row => (ReadSummary(row), (long)row["draining"] != 0), "SELECT * FROM jobs ORDER BY submitted, rowid");

    public Pipeline ReadPipeline(string id) => ReadPart(id, StoredPart.Pipeline, Pipeline.Parser) ?? new();

    public Struct ReadOptions(string id) => ReadPart(id, StoredPart.Options, Struct.Parser) ?? new();

    public JobProgress ReadProgress(string id) => ReadPart(id, StoredPart.Progress, JobProgress.Parser) ?? new();

    public MetricResults ReadMetrics(string id) => ReadPart(id, StoredPart.Metrics, MetricResults.Parser) ?? new();

    /// <returns>The request with which to run the job again, or null if the job cannot resume.</returns>
    public PrepareJobRequest? ReadRequest(string id) => ReadPart(id, StoredPart.Request, PrepareJobRequest.Parser);

    /// <returns>Null unless the job is an update.</returns>
    public UpdateTarget? ReadUpdateTarget(string id)
    {
        if (ReadPart(id, StoredPart.UpdateTarget, Struct.Parser)?.Fields is not { } fields)
        {
            return null;
        }

        var stateFolder = fields.GetValueOrDefault(TargetFolderField)?.StringValue;
        return new UpdateTarget(fields[TargetJobField].StringValue, stateFolder, Running: null);
    }

    public List<MessageEntry> ReadMessages(string id) =>
        _database.Query(ReadEntry, "SELECT number, line, state FROM log WHERE job = $0 ORDER BY number", id);

    /// <exception cref="SqliteException">Nothing was written. The disk may be full.</exception>
    public void Save(HistoryUpdate update) => _database.InTransaction(() =>
    {
        var id = update.Summary.Id;
        SaveSummary(update.Summary, update.Draining);
        foreach (var (part, content) in update.Parts)
        {
            _database.Execute("INSERT OR REPLACE INTO parts VALUES ($0, $1, $2)", id, (int)part, content);
        }

        SaveMessages(id, update.NewEntries, update.OldestMessage);

        // The request holds secrets, and a job that has ended no longer needs it.
        if (update.Summary.State.IsFinal())
        {
            _database.Execute("DELETE FROM parts WHERE job = $0 AND part = $1", id, (int)StoredPart.Request);
        }
    });

    public void Remove(IReadOnlyList<string> ids) => _database.InTransaction(() =>
    {
        foreach (var id in ids)
        {
            _failedWrites.TryRemove(id, out _);
            _database.Execute("DELETE FROM jobs WHERE id = $0; DELETE FROM parts WHERE job = $0; DELETE FROM log WHERE job = $0", id);
        }

        _database.Execute("PRAGMA incremental_vacuum");
    });

    /// <summary>Keeps a job's last write, which failed, for <see cref="RetryFailedWrites"/>.</summary>
    /// <param name="tryWrite">Returns whether it succeeded.</param>
    public void RetryLater(string id, Func<bool> tryWrite) => _failedWrites[id] = tryWrite;

    /// <summary>Stops at the first write that fails again, since the others would most likely fail for the same reason.</summary>
    /// <returns>Whether no failed write is left.</returns>
    public bool RetryFailedWrites()
    {
        lock (_lock)
        {
            foreach (var (id, tryWrite) in _failedWrites)
            {
                if (!tryWrite())
                {
                    return false;
                }

                _failedWrites.TryRemove(id, out _);
            }

            return true;
        }
    }

    public void Dispose() => _database.Dispose();

    private static JobSummary ReadSummary(SqliteDataReader row) => new(
        Id: (string)row["id"],
        Name: (string)row["name"],
        State: (State)(long)row["state"],
        Submitted: DateTimeOffset.FromUnixTimeMilliseconds((long)row["submitted"]),
        Changed: DateTimeOffset.FromUnixTimeMilliseconds((long)row["changed"]),
        Started: row["started"] is long started ? DateTimeOffset.FromUnixTimeMilliseconds(started) : null,
        Error: row["error"] is byte[] error ? Failure.Parser.ParseFrom(error) : null);

    private static MessageEntry ReadEntry(SqliteDataReader row) =>
        new((long)row["number"], LogLine.Parser.ParseFrom((byte[])row["line"]), (State)(long)row["state"]);

    private void Open(string path)
    {
        _database.Open();
        var version = _database.Query(row => row.GetInt64(0), "PRAGMA user_version").Single();
        if (version > SchemaVersion)
        {
            throw new StartupException(
                $"The history in {path} was written by a newer beam-job-server (schema {version}; this one reads {SchemaVersion}). "
                + $"Run the newer one, or give another {Flags.DataDir}.");
        }

        if (version == 0)
        {
            // A new file has nothing to lose, so the server's first start does not wait for the disk.
            _database.Execute("PRAGMA synchronous = OFF; PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL");
            _database.Execute($"BEGIN; {Schema} PRAGMA user_version = {SchemaVersion}; COMMIT");
        }

        _database.Execute($"PRAGMA synchronous = NORMAL; PRAGMA secure_delete = FAST; PRAGMA journal_size_limit = {MaxJournalBytes}");
    }

    /// <returns>Null if the job has no such part.</returns>
    private T? ReadPart<T>(string id, StoredPart part, MessageParser<T> parser)
        where T : class, IMessage<T>
    {
        // The bytes are parsed after the query, so that a large part does not hold up other threads.
        var contents = _database.Query(row => (byte[])row[0], "SELECT content FROM parts WHERE job = $0 AND part = $1", id, (int)part);
        return contents.Count > 0 ? parser.ParseFrom(contents[0]) : null;
    }

    private void SaveSummary(JobSummary summary, bool draining) => _database.Execute(
        """
        INSERT INTO jobs (id, name, state, draining, submitted, started, changed, error) VALUES ($0, $1, $2, $3, $4, $5, $6, $7)
        ON CONFLICT (id) DO UPDATE SET state = $2, draining = $3, started = $5, changed = $6, error = $7
        """,
        summary.Id,
        summary.Name,
        (int)summary.State,
        draining,
        summary.Submitted.ToUnixTimeMilliseconds(),
        summary.Started?.ToUnixTimeMilliseconds(),
        summary.Changed.ToUnixTimeMilliseconds(),
        summary.Error?.ToByteArray());

    private void SaveMessages(string id, IReadOnlyList<MessageEntry> newEntries, long oldestMessage)
    {
        _database.Execute("DELETE FROM log WHERE job = $0 AND number < $1 AND state = 0", id, oldestMessage);
        foreach (var entry in newEntries)
        {
            var line = entry.Line.ToByteArray();
            _database.Execute("INSERT OR REPLACE INTO log VALUES ($0, $1, $2, $3)", id, entry.Number, (int)entry.NewState, line);
        }
    }
}
