using JobServer.Harness;
using JobServer.Model;
using JobServer.Protocol;
using JobServer.Shuffle;
using JobServer.Storage;
using JobServer.Testing;
using JobServer.Worker;
using JobServer.Worker.Files;
using JobServer.Worker.SideInputs;
using JobServer.Worker.State;
using JobServer.Worker.Tasks;

namespace JobServer.Execution.Tests.Worker;

/// <summary>
/// What it takes to build the parts of a task without a worker: files in a temporary folder, a report and counters.
/// There is no input and no harness, and the name of a broadcast is a local path.
/// </summary>
internal sealed class TaskParts : ITaskHost, IHarnessPool, IDisposable
{
    private const long PlentyOfMemory = 1 << 30;

    private readonly TempFolder _folder = new();
    private readonly FileCache _cache;
    private readonly HarnessLeases _harnesses;
    private readonly List<PushbackWriter> _pushbackWriters = [];

    public TaskParts()
    {
        Store = new LocalFileStore(_folder["store"], durable: false);
        Scratch = new ScratchSpace([_folder.Path]);
        _cache = new FileCache(Scratch, new RunCache(PlentyOfMemory));
        Files = new TaskFiles(_cache, Scratch, this);
        _harnesses = new HarnessLeases(this, CancellationToken.None);
    }

    public IFileStore Store { get; }

    public ScratchSpace Scratch { get; }

    public TaskFiles Files { get; }

    public TaskReport Report { get; } = new();

    public DropCounters Drops { get; } = new();

    /// <summary>A task of a plan that has only this stage.</summary>
    public static TaskDefinition Define(Stage stage, TaskSpec spec, params Channel[] channels)
    {
        var plan = new Plan { Stages = { stage }, Channels = { channels }, Unbounded = true };
        return new TaskDefinition(new JobSpec { Plan = plan }, spec);
    }

    public KeyedState CreateState(TaskDefinition task) => new(task.Spec, Files, PlentyOfMemory, Report);

    public PushbackFilter CreateFilter(TaskDefinition task)
    {
        var readiness = new SideInputReadiness(task, OpenSideInput.OpenAll(task, Files), _harnesses);
        var writer = new PushbackWriter(task.Coder, Files, Report);
        _pushbackWriters.Add(writer);
        return new PushbackFilter(task, readiness, new PushbackReader(task.Spec, Files), writer, Drops);
    }

    /// <summary>Stores what the filters have pushed back, as the end of an attempt does.</summary>
    public void SavePushedBack()
    {
        foreach (var writer in _pushbackWriters)
        {
            writer.Save();
        }
    }

    public bool ReadInput(ByteBuffer block) => false;

    public void WriteOutput(int bucket, ReadOnlySpan<byte> block) => throw new NotSupportedException();

    public void FetchBroadcast(string name, string localPath) => File.Copy(name, localPath);

    public IDisposable? TryBorrowSlot() => null;

    public IHarnessLease Lease(string environmentId, CancellationToken cancel) => throw new NotSupportedException();

    public ValueTask DisposeAsync() => ValueTask.CompletedTask;

    public void Dispose()
    {
        foreach (var writer in _pushbackWriters)
        {
            writer.Dispose();
        }

        _harnesses.Dispose();
        _cache.Dispose();
        Scratch.Dispose();
        _folder.Dispose();
    }
}
