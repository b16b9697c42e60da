using System.Runtime.InteropServices;
using JobServer.Configuration;

namespace JobServer.History;

/// <summary>
/// Finds the native SQLite: the one that is published beside the executable, or else the system's. Only the history
/// loads it, so a worker needs neither.
/// </summary>
internal static class SqliteLibrary
{
    private const string Bundled = "e_sqlite3";

    private static readonly Lazy<bool> Found = new(Find);

    /// <exception cref="StartupException">There is none.</exception>
    public static void Load()
    {
        if (!Found.Value)
        {
            throw new StartupException(
                $"The job history needs SQLite. Put libe_sqlite3.so, which is published with this executable, in {AppContext.BaseDirectory}, or install the system's libsqlite3.");
        }
    }

    private static bool Find()
    {
        var provider = typeof(SQLitePCL.SQLite3Provider_e_sqlite3).Assembly;
        if (NativeLibrary.TryLoad(Bundled, provider, null, out var library)
            || NativeLibrary.TryLoad("libsqlite3.so.0", out library)
            || NativeLibrary.TryLoad("libsqlite3.dylib", out library))
        {
            NativeLibrary.SetDllImportResolver(provider, (name, _, _) => name == Bundled ? library : IntPtr.Zero);

            // Microsoft.Data.Sqlite would do this by reflection.
            SQLitePCL.Batteries_V2.Init();
            return true;
        }

        return false;
    }
}
