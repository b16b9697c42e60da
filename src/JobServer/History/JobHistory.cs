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
/// Jobs in SQLite. A write appends to the write-ahead log and does not wait for the disk: it survives a crash of the
/// server, and a loss of power can take back the newest writes but not damage the file.
/// </summary>
internal sealed class JobHistory : IDisposable
{
    public const int SchemaVersion = 1;

    private const string Schema = """
        CREATE TABLE jobs (
            id TEXT PRIMARY KEY, name TEXT NOT NULL, state INTEGER NOT NULL, draining INTEGER NOT NULL,
            submitted INTEGER NOT NULL, started INTEGER, changed INTEGER NOT NULL, error BLOB);
        CREATE TABLE parts (job TEXT NOT NULL, part INTEGER NOT NULL, content BLOB NOT NULL, PRIMARY KEY (job, part));
        CREATE TABLE log (job TEXT NOT NULL, number INTEGER NOT NULL, state INTEGER NOT NULL, line BLOB NOT NULL, PRIMARY KEY (job, number));
        """;

    private readonly Lock _gate = new();
    private readonly SqliteConnection _connection;
    private readonly Dictionary<string, SqliteCommand> _commands = [];
    private readonly ConcurrentDictionary<string, Func<bool>> _retries = [];

    /// <exception cref="StartupException">The file is damaged, or from a newer server.</exception>
    public JobHistory(string path)
    {
        SqliteLibrary.Load();
        _connection = new SqliteConnection(new SqliteConnectionStringBuilder { DataSource = path, Pooling = false }.ToString());
        try
        {
            _connection.Open();
            var version = (long)Command("PRAGMA user_version").ExecuteScalar()!;
            if (version > SchemaVersion)
            {
                throw new StartupException(
                    $"The history in {path} was written by a newer beam-job-server (schema {version}; this one reads {SchemaVersion}). Run the newer one, or give another {Flags.DataDir}.");
            }

            if (version == 0)
            {
                Execute("PRAGMA synchronous = OFF; PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL");
                Execute($"BEGIN; {Schema} PRAGMA user_version = {SchemaVersion}; COMMIT");
            }

            Execute("PRAGMA synchronous = NORMAL; PRAGMA secure_delete = FAST; PRAGMA journal_size_limit = 8388608");
        }
        catch (Exception error)
        {
            Dispose();
            throw error as StartupException ?? Unreadable(path, error);
        }
    }

    public static StartupException Unreadable(string path, Exception error) =>
        new($"Cannot use the history in {path}: {error.Message} Free some space, or move the file away to start with no history.", error);

    public IJobContent Content(string id) => new StoredJob(this, id);

    /// <summary>Oldest first.</summary>
    public List<(JobSummary Summary, bool Draining)> List() => Query(
        row => (new JobSummary(
            row.GetString(0),
            row.GetString(1),
            (State)row.GetInt32(2),
            Time(row, 3)!.Value,
            Time(row, 4)!.Value,
            Time(row, 5),
            row.IsDBNull(6) ? null : Failure.Parser.ParseFrom((byte[])row[6])), row.GetBoolean(7)),
        "SELECT id, name, state, submitted, changed, started, error, draining FROM jobs ORDER BY submitted, rowid");

    /// <returns>Null if the job has no such part.</returns>
    public T? Read<T>(string id, JobPart part, MessageParser<T> parser)
        where T : class, IMessage<T> =>
        Query(row => (byte[])row[0], "SELECT content FROM parts WHERE job = $0 AND part = $1", id, (int)part).Select(parser.ParseFrom).FirstOrDefault();

    public List<MessageEntry> ReadLog(string id) => Query(
        row => new MessageEntry(row.GetInt64(0), LogLine.Parser.ParseFrom((byte[])row[1]), (State)row.GetInt32(2)),
        "SELECT number, line, state FROM log WHERE job = $0 ORDER BY number",
        id);

    /// <exception cref="SqliteException">Nothing was written; the disk may be full.</exception>
    public void Save(JobUpdate update) => Transact(() =>
    {
        var job = update.Summary;
        Execute(
            """
            INSERT INTO jobs VALUES ($0, $1, $2, $3, $4, $5, $6, $7)
            ON CONFLICT (id) DO UPDATE SET state = $2, draining = $3, started = $5, changed = $6, error = $7
            """,
            job.Id,
            job.Name,
            (int)job.State,
            update.Draining,
            job.Submitted.ToUnixTimeMilliseconds(),
            job.Started?.ToUnixTimeMilliseconds(),
            job.Changed.ToUnixTimeMilliseconds(),
            job.Error?.ToByteArray());
        foreach (var (part, content) in update.Parts)
        {
            Execute("INSERT OR REPLACE INTO parts VALUES ($0, $1, $2)", job.Id, (int)part, content);
        }

        Execute("DELETE FROM log WHERE job = $0 AND number < $1 AND state = 0", job.Id, update.OldestMessage);
        foreach (var entry in update.Entries)
        {
            Execute("INSERT OR REPLACE INTO log VALUES ($0, $1, $2, $3)", job.Id, entry.Number, (int)entry.NewState, entry.Line.ToByteArray());
        }

        if (job.State.IsFinal())
        {
            Execute("DELETE FROM parts WHERE job = $0 AND part = $1", job.Id, (int)JobPart.Request);
        }
    });

    public void Remove(IReadOnlyList<string> ids) => Transact(() =>
    {
        foreach (var id in ids)
        {
            _retries.TryRemove(id, out _);
            Execute("DELETE FROM jobs WHERE id = $0; DELETE FROM parts WHERE job = $0; DELETE FROM log WHERE job = $0", id);
        }

        Execute("PRAGMA incremental_vacuum");
    });

    /// <summary>Keeps a write that failed, for <see cref="Retry"/>.</summary>
    public void RetryLater(string id, Func<bool> write) => _retries[id] = write;

    /// <returns>Whether every write has now succeeded.</returns>
    public bool Retry()
    {
        lock (_retries)
        {
            return _retries.All(retry => retry.Value() && _retries.TryRemove(retry));
        }
    }

    public void Dispose()
    {
        lock (_gate)
        {
            _commands.Values.ToList().ForEach(command => command.Dispose());
            _commands.Clear();
            _connection.Dispose();
        }
    }

    private static DateTimeOffset? Time(SqliteDataReader row, int column) =>
        row.IsDBNull(column) ? null : DateTimeOffset.FromUnixTimeMilliseconds(row.GetInt64(column));

    private void Transact(Action write)
    {
        lock (_gate)
        {
            Execute("BEGIN IMMEDIATE");
            try
            {
                write();
                Execute("COMMIT");
            }
            finally
            {
                // On a full disk, SQLite may have rolled back by itself.
                if (SQLitePCL.raw.sqlite3_get_autocommit(_connection.Handle) == 0)
                {
                    Execute("ROLLBACK");
                }
            }
        }
    }

    private void Execute(string sql, params object?[] values)
    {
        var command = Command(sql, values);
        command.ExecuteNonQuery();
        command.Parameters.Clear();
    }

    private List<T> Query<T>(Func<SqliteDataReader, T> read, string sql, params object?[] values)
    {
        lock (_gate)
        {
            using var row = Command(sql, values).ExecuteReader();
            var results = new List<T>();
            while (row.Read())
            {
                results.Add(read(row));
            }

            return results;
        }
    }

    // Commands are kept, so that each statement is compiled once.
    private SqliteCommand Command(string sql, params object?[] values)
    {
        if (!_commands.TryGetValue(sql, out var command))
        {
            _commands[sql] = command = new SqliteCommand(sql, _connection) { CommandTimeout = 2 };
        }

        command.Parameters.Clear();
        for (var i = 0; i < values.Length; i++)
        {
            command.Parameters.AddWithValue($"${i}", values[i] ?? DBNull.Value);
        }

        return command;
    }

    private sealed class StoredJob(JobHistory history, string id) : IJobContent
    {
        public Pipeline Pipeline() => history.Read(id, JobPart.Pipeline, Protocol.Pipelines.Pipeline.Parser) ?? new();

        public Struct Options() => history.Read(id, JobPart.Options, Struct.Parser) ?? new();

        public JobProgress Progress() => history.Read(id, JobPart.Progress, JobProgress.Parser) ?? new();

        public MetricResults Metrics() => history.Read(id, JobPart.Metrics, MetricResults.Parser) ?? new();

        public MessageBuffer Log()
        {
            var log = new MessageBuffer(int.MaxValue);
            log.Close(history.ReadLog(id));
            return log;
        }
    }
}
