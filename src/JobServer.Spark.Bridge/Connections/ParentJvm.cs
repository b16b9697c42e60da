using System.Net;
using System.Runtime.InteropServices;
using JobServer.Platform;
using JobServer.Spark.Bridge.Messages;
using Microsoft.Extensions.Logging;

namespace JobServer.Spark.Bridge.Connections;

/// <summary>
/// The JVM that unpacked and started this process, as an executor's worker or as a job jar's coordinator. It writes a secret and
/// settings to standard input, reads a port from standard output, and keeps the input open for as long as it needs the process.
/// RunningProgram.java is the other side.
/// </summary>
public sealed class ParentJvm : IDisposable
{
    private const int MaxSettingsBytes = 1 << 20;

    // The bridge looks for both of these texts: see RunningProgram.java and UnpackedProgram.java.
    private const string PortPrefix = "beam-job-server listens for its JVM on port ";
    private const string ProgramFolderPrefix = "beam-program-";

    private readonly TaskCompletionSource _stopRequested = new(TaskCreationOptions.RunContinuationsAsynchronously);
    private readonly ProgramSettings _settings;
    private readonly BridgeListener _listener;
    private readonly PosixSignalRegistration _sigint;
    private readonly PosixSignalRegistration _sigterm;

    /// <exception cref="IOException">The process was not started by the bridge.</exception>
    public ParentJvm(ILogger log)
    {
        if (!Console.IsInputRedirected)
        {
            throw new IOException("Standard input is a terminal.");
        }

        var input = Console.OpenStandardInput();
        var frame = new FrameConnection(input).Read(MaxSettingsBytes);
        _settings = PayloadReader.Decode<ProgramSettings>(frame.Body);
        _listener = new BridgeListener(IPAddress.Loopback, port: 0, log);
        _sigint = PosixSignalRegistration.Create(PosixSignal.SIGINT, OnSignal);
        _sigterm = PosixSignalRegistration.Create(PosixSignal.SIGTERM, OnSignal);
        WhenInputCloses(input, RequestStop);
    }

    /// <summary>A <see cref="WorkerSettings"/> for a worker, and empty for a job jar's coordinator.</summary>
    public ReadOnlyMemory<byte> CommandSettings => _settings.CommandSettings;

    /// <summary>Where the JVM unpacked this program.</summary>
    public string ProgramFolder => _settings.ProgramFolder;

    /// <summary>Completes when the JVM has closed the input or died, or when a signal says to stop.</summary>
    public Task StopRequested => _stopRequested.Task;

    /// <summary>The operating system closes the input however the JVM ends, so this also notices a JVM that was killed.</summary>
    public static void WhenInputCloses(Stream input, Action onClosed) => Threads.Start("parent watch", () =>
    {
        try
        {
            input.CopyTo(Stream.Null);
        }
        catch (IOException)
        {
            // A broken input means the same as a closed one.
        }

        onClosed();
    });

    /// <summary>A JVM that is killed cannot tidy up, so the program removes the folder that it was unpacked into.</summary>
    public static void RemoveProgramAtExit(string folder)
    {
        // The path comes from outside, so it is removed only if it has the name of the folder that this program runs from.
        var name = Path.GetFileName(folder);
        var ownFolderName = Path.GetFileName(Path.TrimEndingDirectorySeparator(AppContext.BaseDirectory));
        if (name.StartsWith(ProgramFolderPrefix, StringComparison.Ordinal) && name == ownFolderName)
        {
            // This must wait until the very end, because a program that runs on .NET loads its assemblies as it needs them.
            AppDomain.CurrentDomain.ProcessExit += (_, _) => Folders.TryDelete(folder);
        }
    }

    /// <summary>Tells the JVM that this process is ready.</summary>
    /// <param name="accept">Takes each connection of the JVM, on a thread that it may keep.</param>
    public void Listen(Action<FrameConnection> accept)
    {
        // The bridge and this program come from the same jar, so their versions need no check.
        _listener.Expect(_settings.Secret, (stream, _) => accept(stream));
        Console.Out.WriteLine($"{PortPrefix}{_listener.Port}");
    }

    public void RequestStop() => _stopRequested.TrySetResult();

    public void Dispose()
    {
        _listener.Dispose();
        _sigint.Dispose();
        _sigterm.Dispose();
        RemoveProgramAtExit(ProgramFolder);
    }

    private void OnSignal(PosixSignalContext signal)
    {
        // The process ends by itself, once it has stopped its harnesses.
        signal.Cancel = true;
        RequestStop();
    }
}
