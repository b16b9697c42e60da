using System.Diagnostics;
using System.Runtime.CompilerServices;
using System.Text.Json;

namespace JobServer.Testing.Sdk;

/// <summary>DoFns that also run in another process. To add one, pass its type arguments and arguments to <see cref="Named"/>.</summary>
public static class Library
{
    /// <summary>Where the boot program put this process's artifacts.</summary>
    internal static string ArtifactFolder { get; set; } = "";

    public static DoFn<byte[], T> Emit<T>(T[] values) => Named<byte[], T>(new((_, c) => Array.ForEach(values, c.Emit)), [typeof(T)], [values]);

    /// <summary>The numbers from 0, by a splittable DoFn.</summary>
    public static DoFn<byte[], long> Range(long count, int splits) => Named<byte[], long>(
        new((_, c) =>
        {
            foreach (var number in c.Claims())
            {
                c.Emit(number);
            }
        })
        { Restriction = _ => new(0, count), InitialSplits = splits },
        [],
        [count, splits]);

    public static DoFn<T, T> Identity<T>() => Named<T, T>(new((element, c) => c.Emit(element)), [typeof(T)], []);

    public static DoFn<T, (T, long)> PairWithOne<T>() => Named<T, (T, long)>(new((element, c) => c.Emit((element, 1))), [typeof(T)], []);

    public static DoFn<long, (long, long)> KeyByRemainder(long divisor) => Named<long, (long, long)>(new((n, c) => c.Emit((n % divisor, n))), [], [divisor]);

    /// <summary>Passes elements on, and counts them in a metric.</summary>
    public static DoFn<T, T> Count<T>(string counter) => Passing<T>(c => c.Count(counter), [counter]);

    public static DoFn<T, T> Log<T>(string text) => Passing<T>(c => c.Log(text), [text]);

    public static DoFn<T, T> Fail<T>(string message) => Passing<T>(_ => throw new InvalidOperationException(message), [message]);

    /// <summary>Writes its process id to a file, and waits until its harness stops.</summary>
    public static DoFn<T, T> Hang<T>(string pidFile) => Passing<T>(
        c =>
        {
            File.WriteAllText(pidFile + ".new", $"{Environment.ProcessId}");
            File.Move(pidFile + ".new", pidFile, overwrite: true);
            c.Stopping.WaitHandle.WaitOne();
            c.Stopping.ThrowIfCancellationRequested();
        },
        [pidFile]);

    /// <summary>Kills its own process, until it has left that many files in the folder. Never use it in loopback.</summary>
    public static DoFn<T, T> Die<T>(string folder, int times) => Passing<T>(
        _ =>
        {
            if (Directory.GetFiles(folder).Length < times)
            {
                File.WriteAllText(Path.Combine(folder, $"{Environment.ProcessId}"), "");
                Process.GetCurrentProcess().Kill();
            }
        },
        [folder, times]);

    /// <summary>From a staged name to the artifact's text.</summary>
    public static DoFn<string, string> ReadArtifact() => Named<string, string>(new((name, c) => c.Emit(File.ReadAllText(Path.Combine(ArtifactFolder, name)))), [], []);

    /// <summary>From the name of an environment variable to its value.</summary>
    public static DoFn<string, string> ReadVariable() => Named<string, string>(new((name, c) => c.Emit(Environment.GetEnvironmentVariable(name) ?? "")), [], []);

    public static DoFn<T, long> ProcessId<T>() => Named<T, long>(new((_, c) => c.Emit(Environment.ProcessId)), [typeof(T)], []);

    internal static CombineFn Sum() => new(() => 0L, (a, b) => (long)a + (long)b, (a, b) => (long)a + (long)b, sum => sum);

    /// <summary>Appends each element as a line of JSON to a file of this process.</summary>
    internal static DoFn<T, bool> Record<T>(string folder, bool onCommit) => Named<T, bool>(
        new((element, c) =>
        {
            var line = JsonSerializer.Serialize(new Windowed<T>(element, c.Timestamp, c.Window, c.Pane), Codecs.Json) + "\n";
            c.Now(onCommit, () =>
            {
                lock (Codecs.Json)
                {
                    File.AppendAllText(Path.Combine(folder, $"{Environment.ProcessId}"), line);
                }
            });
        })
        { Finalizes = onCommit },
        [typeof(T)],
        [folder, onCommit]);

    private static DoFn<T, T> Passing<T>(Action<Context> effect, object[] arguments, [CallerMemberName] string method = "") => Named<T, T>(
        new((element, c) =>
        {
            effect(c);
            c.Emit(element);
        }),
        [typeof(T)],
        arguments,
        method);

    private static DoFn<TIn, TOut> Named<TIn, TOut>(DoFn<TIn, TOut> fn, Type[] types, object[] arguments, [CallerMemberName] string method = "") =>
        fn with { Portable = Functions.Call(method, types, arguments) };
}
