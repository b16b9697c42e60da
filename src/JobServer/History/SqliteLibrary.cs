using System.Runtime.InteropServices;
using JobServer.Configuration;

namespace JobServer.History;

/// <summary>
/// Finds the native SQLite library: the one that is published beside the executable, or else the system's. Only the history and
/// the doctor command load it, so a worker on a Spark executor needs neither.
/// </summary>
internal static class SqliteLibrary
{
    private const string BundledName = "e_sqlite3";

    private static readonly Lazy<bool> Loaded = new(TryLoad);

    /// <exception cref="StartupException">There is no SQLite library.</exception>
    public static void Load()
    {
        if (!Loaded.Value)
        {
            throw new StartupException(
                "The job history needs SQLite. Put libe_sqlite3.so, which is published with this executable, "
                + $"in {AppContext.BaseDirectory}, or install the system's libsqlite3.");
        }
    }

    private static bool TryLoad()
    {
        var provider = typeof(SQLitePCL.SQLite3Provider_e_sqlite3).Assembly;
        var found = NativeLibrary.TryLoad(BundledName, provider, null, out var library)
            || NativeLibrary.TryLoad("libsqlite3.so.0", out library)
            || NativeLibrary.TryLoad("libsqlite3.dylib", out library);
        if (!found)
        {
            return false;
        }

        // The provider asks for the bundled library by name, and gets whichever one was found.
        NativeLibrary.SetDllImportResolver(provider, (name, _, _) => name == BundledName ? library : IntPtr.Zero);

        // Microsoft.Data.Sqlite would call this by reflection, which the ahead-of-time build lacks.
        SQLitePCL.Batteries_V2.Init();
        return true;
    }
}
