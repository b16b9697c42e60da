using System.Net;
using System.Runtime.InteropServices;
using JobServer.Platform;

namespace JobServer.Spark.Bridge.Connections;

/// <summary>
/// The JVM that unpacked this program and started it, as a worker or as a job jar's coordinator. It writes a secret and
/// settings to standard input, reads a port from standard output, and keeps the input open for as long as it wants the program.
/// </summary>
public sealed class ParentJvm : IDisposable
{
    private readonly TaskCompletionSource dismissed = new(TaskCreationOptions.RunContinuationsAsynchronously);
    private readonly BridgeListener doorway;
    private readonly PosixSignalRegistration[] signals;
    private readonly string secret;

    /// <exception cref="IOException">No JVM of ours is on standard input.</exception>
    public ParentJvm()
    {
        var input = Console.IsInputRedirected ? Console.OpenStandardInput() : throw new IOException("Standard input is a terminal.");
        Settings = new FrameStream(input).Read(limit: 1 << 20).Body;
        (secret, ProgramFolder) = (Settings.Text(), Settings.Text());
        doorway = new BridgeListener(IPAddress.Loopback, 0);
        signals = [.. new[] { PosixSignal.SIGINT, PosixSignal.SIGTERM }.Select(signal => PosixSignalRegistration.Create(signal, OnSignal))];
        WhenInputCloses(input, Dismiss);
    }

    public PayloadReader Settings { get; }

    public string ProgramFolder { get; }

    /// <summary>Completes when the JVM has closed the input or died, or a signal says to stop.</summary>
    public Task Dismissed => dismissed.Task;

    public static void WhenInputCloses(Stream input, Action then) => Threads.Start("parent watch", () =>
    {
        try
        {
            input.CopyTo(Stream.Null);
        }
        catch (IOException)
        {
            // As good as closed.
        }

        then();
    });

    /// <summary>A JVM that is killed cannot tidy up, so the program removes the folder that it was unpacked into.</summary>
    public static void RemoveProgram(string folder)
    {
        if (Path.GetFileName(folder) is var name && name.StartsWith("beam-program-", StringComparison.Ordinal)
            && Path.GetFileName(Path.TrimEndingDirectorySeparator(AppContext.BaseDirectory)) == name)
        {
            // Only at the very end: a program that runs on .NET loads its assemblies as it goes.
            AppDomain.CurrentDomain.ProcessExit += (_, _) => Folders.TryDelete(folder);
        }
    }

    public void Listen(Action<FrameStream> admit)
    {
        doorway.Expect(secret, (stream, _) => admit(stream));
        Console.Out.WriteLine($"beam-job-server listens for its JVM on port {doorway.Port}");
    }

    public void Dismiss() => dismissed.TrySetResult();

    public void Dispose()
    {
        doorway.Dispose();
        Array.ForEach(signals, signal => signal.Dispose());
        RemoveProgram(ProgramFolder);
    }

    private void OnSignal(PosixSignalContext signal)
    {
        signal.Cancel = true;
        Dismiss();
    }
}
