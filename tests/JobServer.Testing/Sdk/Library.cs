using System.Diagnostics;
using System.Runtime.CompilerServices;
using System.Text.Json;

namespace JobServer.Testing.Sdk;

/// <summary>
/// DoFns that can also run in another process, which calls the same method again to get its own copy. To add one, write a method that
/// passes its DoFn, and all its own type arguments and arguments, to <see cref="MakePortable"/>.
/// </summary>
public static class Library
{
    private static readonly Lock RecordLock = new();

    /// <summary>Where the boot program put this process's artifacts.</summary>
    internal static string ArtifactFolder { get; set; } = "";

    /// <summary>Emits these values for each impulse.</summary>
    public static DoFn<byte[], T> Emit<T>(T[] values)
    {
        var fn = new DoFn<byte[], T>((_, context) => Array.ForEach(values, context.Emit));
        return MakePortable(fn, [typeof(T)], [values]);
    }

    /// <summary>A splittable DoFn that emits the numbers from 0 up to <paramref name="count"/>.</summary>
    public static DoFn<byte[], long> Range(long count, int splits)
    {
        var fn = new DoFn<byte[], long>(EmitClaims) { Restriction = _ => new Offsets(0, count), InitialSplits = splits };
        return MakePortable(fn, [], [count, splits]);

        static void EmitClaims(byte[] impulse, Context<long> context)
        {
            foreach (var number in context.Claims())
            {
                context.Emit(number);
            }
        }
    }

    public static DoFn<T, T> Identity<T>() => MakePortable(Map((T element) => element), [typeof(T)], []);

    public static DoFn<T, (T, long)> PairWithOne<T>() => MakePortable(Map((T element) => (element, 1L)), [typeof(T)], []);

    public static DoFn<long, (long, long)> KeyByRemainder(long divisor) =>
        MakePortable(Map((long number) => (number % divisor, number)), [], [divisor]);

    /// <summary>Passes elements on, and counts them in a metric.</summary>
    public static DoFn<T, T> Count<T>(string counter) => MakePortable(PassOn<T>(context => context.Count(counter)), [typeof(T)], [counter]);

    /// <summary>Passes elements on, and logs a line for each.</summary>
    public static DoFn<T, T> Log<T>(string text) => MakePortable(PassOn<T>(context => context.Log(text)), [typeof(T)], [text]);

    public static DoFn<T, T> Fail<T>(string message)
    {
        var fn = PassOn<T>(_ => throw new InvalidOperationException(message));
        return MakePortable(fn, [typeof(T)], [message]);
    }

    /// <summary>Writes its process id to a file, and waits until its harness stops.</summary>
    public static DoFn<T, T> Hang<T>(string pidFile)
    {
        var fn = PassOn<T>(context =>
        {
            // The file is moved into place, so that a test never reads half of it.
            File.WriteAllText(pidFile + ".new", $"{Environment.ProcessId}");
            File.Move(pidFile + ".new", pidFile, overwrite: true);
            context.Stopping.WaitHandle.WaitOne();
            context.Stopping.ThrowIfCancellationRequested();
        });
        return MakePortable(fn, [typeof(T)], [pidFile]);
    }

    /// <summary>
    /// Kills its own process so many times, counted by files in the folder, and after that passes elements on.
    /// Never use it in loopback, where that process is the test's.
    /// </summary>
    public static DoFn<T, T> Die<T>(string folder, int times)
    {
        var fn = PassOn<T>(_ =>
        {
            if (Directory.GetFiles(folder).Length < times)
            {
                File.WriteAllText(Path.Combine(folder, $"{Environment.ProcessId}"), "");
                Process.GetCurrentProcess().Kill();
            }
        });
        return MakePortable(fn, [typeof(T)], [folder, times]);
    }

    /// <summary>Maps an artifact's staged name to its text.</summary>
    public static DoFn<string, string> ReadArtifact() =>
        MakePortable(Map((string name) => File.ReadAllText(Path.Combine(ArtifactFolder, name))), [], []);

    /// <summary>Maps the name of an environment variable to its value in the harness.</summary>
    public static DoFn<string, string> ReadVariable() =>
        MakePortable(Map((string name) => Environment.GetEnvironmentVariable(name) ?? ""), [], []);

    /// <summary>Maps each element to the id of the process that handled it.</summary>
    public static DoFn<T, long> ProcessId<T>() => MakePortable(Map((T _) => (long)Environment.ProcessId), [typeof(T)], []);

    internal static CombineFn Sum() => new(
        CreateAccumulator: () => 0L,
        AddInput: (sum, value) => (long)sum + (long)value,
        MergeAccumulators: (first, second) => (long)first + (long)second,
        ExtractOutput: sum => sum);

    /// <summary>Appends each element as a line of JSON to a file of this process, for <see cref="Collected{T}"/> to read.</summary>
    internal static DoFn<T, bool> Record<T>(string folder, bool onCommit)
    {
        var fn = new DoFn<T, bool>(RecordElement) { Finalizes = onCommit };
        return MakePortable(fn, [typeof(T)], [folder, onCommit]);

        void RecordElement(T element, Context<bool> context)
        {
            var windowed = new Windowed<T>(element, context.Timestamp, context.Window, context.Pane);
            var line = JsonSerializer.Serialize(windowed, Codecs.Json) + "\n";
            context.RunNowOrOnCommit(onCommit, () => Append(line));
        }

        void Append(string line)
        {
            lock (RecordLock)
            {
                File.AppendAllText(Path.Combine(folder, $"{Environment.ProcessId}"), line);
            }
        }
    }

    private static DoFn<TIn, TOut> Map<TIn, TOut>(Func<TIn, TOut> map) => new((element, context) => context.Emit(map(element)));

    /// <summary>A DoFn that has an effect for each element, and then emits it unchanged.</summary>
    private static DoFn<T, T> PassOn<T>(Action<Context> effect) => new((element, context) =>
    {
        effect(context);
        context.Emit(element);
    });

    private static DoFn<TIn, TOut> MakePortable<TIn, TOut>(
        DoFn<TIn, TOut> fn, Type[] typeArguments, object[] arguments, [CallerMemberName] string method = "") =>
        fn with { Portable = Functions.Call(method, typeArguments, arguments) };
}
