using Microsoft.Data.Sqlite;

namespace JobServer.History;

/// <summary>
/// One connection to a SQLite file, which <see cref="JobHistory"/> shares among threads. Calls take turns under a lock.
/// A statement refers to its arguments by position, as <c>$0</c>, <c>$1</c> and so on.
/// </summary>
internal sealed class SqliteDatabase : IDisposable
{
    // How long a statement waits when another process has locked the file.
    private const int BusyTimeoutSeconds = 2;

    private readonly Lock _lock = new();
    private readonly SqliteConnection _connection;

    // Commands are kept by their text, so that each statement is compiled once.
    private readonly Dictionary<string, SqliteCommand> _commands = [];

    /// <exception cref="Configuration.StartupException">The native SQLite library is missing.</exception>
    public SqliteDatabase(string path)
    {
        SqliteLibrary.Load();
        _connection = new SqliteConnection(new SqliteConnectionStringBuilder { DataSource = path, Pooling = false }.ToString());
    }

    public void Open() => _connection.Open();

    public void Execute(string sql, params object?[] arguments)
    {
        lock (_lock)
        {
            var command = Prepare(sql, arguments);
            command.ExecuteNonQuery();

            // The command is kept, and must not keep a large argument alive.
            command.Parameters.Clear();
        }
    }

    public List<T> Query<T>(Func<SqliteDataReader, T> readRow, string sql, params object?[] arguments)
    {
        lock (_lock)
        {
            using var reader = Prepare(sql, arguments).ExecuteReader();
            var rows = new List<T>();
            while (reader.Read())
            {
                rows.Add(readRow(reader));
            }

            return rows;
        }
    }

    /// <summary>Applies all that <paramref name="write"/> executes, or none of it if it throws.</summary>
    public void InTransaction(Action write)
    {
        lock (_lock)
        {
            Execute("BEGIN IMMEDIATE");
            try
            {
                write();
                Execute("COMMIT");
            }
            finally
            {
                // On a full disk SQLite may have rolled back by itself, and a second ROLLBACK would hide the real error.
                var stillInTransaction = SQLitePCL.raw.sqlite3_get_autocommit(_connection.Handle) == 0;
                if (stillInTransaction)
                {
                    Execute("ROLLBACK");
                }
            }
        }
    }

    public void Dispose()
    {
        lock (_lock)
        {
            foreach (var command in _commands.Values)
            {
                command.Dispose();
            }

            _commands.Clear();
            _connection.Dispose();
        }
    }

    private SqliteCommand Prepare(string sql, object?[] arguments)
    {
        if (!_commands.TryGetValue(sql, out var command))
        {
            command = new SqliteCommand(sql, _connection) { CommandTimeout = BusyTimeoutSeconds };
            _commands[sql] = command;
        }

        command.Parameters.Clear();
        for (var i = 0; i < arguments.Length; i++)
        {
            command.Parameters.AddWithValue($"${i}", arguments[i] ?? DBNull.Value);
        }

        return command;
    }
}
