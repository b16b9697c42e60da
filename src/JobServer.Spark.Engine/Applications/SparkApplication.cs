using System.Collections.Concurrent;
using Google.Protobuf;
using JobServer.Model;
using JobServer.Protocol;
using JobServer.Protocol.Bridge;
using JobServer.Spark.Bridge;
using JobServer.Spark.Bridge.Connections;

namespace JobServer.Spark.Engine.Applications;

/// <summary>What the coordinator wants of a driver that has not made its context yet.</summary>
/// <param name="Master">Used only if <c>spark-submit</c> was given none.</param>
internal sealed record RequestedSparkConf(IReadOnlyDictionary<string, string> Conf, string? Master, long? WorkerMemory, FnApiSettings FnApi)
{
    /// <summary>Whether <see cref="Conf"/> wins over what <c>spark-submit</c> has set.</summary>
    public bool OverrideSubmit { get; init; }
}

/// <summary>A running SparkContext, and what the jobs on it share.</summary>
internal sealed class SparkApplication
{
    private const int BroadcastChunkBytes = 4 << 20;
    private static readonly TimeSpan PingInterval = TimeSpan.FromSeconds(5);
    private static readonly TimeSpan PingPatience = TimeSpan.FromMinutes(5);

    private readonly ConcurrentDictionary<Task, bool> afterwork = [];
    private readonly HashSet<int> pools = [];

    private SparkApplication(DriverConnection driver, ClusterShape shape, PayloadReader started, TimeProvider time)
    {
        (Driver, Shape, Time) = (driver, shape, time);
        (Version, Id, UiAddress) = (started.Text(), started.Text(), started.Text());
        Workers = new WorkerDirectory(driver, time);
        Artifacts = new ContentCache(256 << 20, name => Release([], [], [name]));
        driver.Received = OnFrame;
        _ = PingAsync();
    }

    public DriverConnection Driver { get; }

    public ClusterShape Shape { get; }

    public TimeProvider Time { get; }

    public string Version { get; }

    public string Id { get; }

    public string UiAddress { get; }

    public WorkerDirectory Workers { get; }

    /// <summary>Broadcasts of artifacts.</summary>
    public ContentCache Artifacts { get; }

    /// <summary>Who takes the overflow of each Collect call that is running.</summary>
    public ConcurrentDictionary<long, Jobs.Gathering> Gatherings { get; } = [];

    /// <exception cref="SparkException">The context did not start.</exception>
    public static async Task<SparkApplication> StartAsync(DriverConnection driver, RequestedSparkConf wishes, TimeProvider time, CancellationToken cancel)
    {
        string[] keys = [.. ClusterShape.Keys.Union(wishes.Conf.Keys)];
        var described = await driver.CallAsync(DriverCommand.Describe, new Fields().Add(keys)).WaitAsync(cancel);
        var (provided, masterChosen) = (described.Flag(), described.Flag());
        var conf = keys.Select(key => KeyValuePair.Create(key, described.Text())).Where(pair => pair.Value.Length > 0).ToDictionary();

        var changes = wishes.Conf.Where(pair => !provided && (wishes.OverrideSubmit || !conf.ContainsKey(pair.Key))).ToDictionary();
        if (!masterChosen && wishes.Master is not null)
        {
            changes["spark.master"] = wishes.Master;
        }

        var shape = new ClusterShape(changes.UnionBy(conf, pair => pair.Key).ToDictionary(), provided, wishes.WorkerMemory, wishes.FnApi);
        var settings = shape.Additions.UnionBy(changes, pair => pair.Key).ToList();
        var start = settings.Aggregate(new Fields().Bytes(shape.Setup.ToByteArray()).Add(settings.Count), (fields, pair) => fields.Add(pair.Key).Add(pair.Value));

        // The driver gives up on a silent coordinator, and a context can take minutes to start.
        await using var alive = time.CreateTimer(_ => driver.Send(DriverCommand.Ping), null, PingInterval, PingInterval);
        return new SparkApplication(driver, shape, await driver.CallAsync(DriverCommand.Start, start).WaitAsync(cancel), time);
    }

    /// <summary>Asks the driver, and hangs up on one whose context has stopped.</summary>
    public async Task<bool> IsRunningAsync()
    {
        try
        {
            if ((await Driver.CallAsync(DriverCommand.Ping).WaitAsync(PingPatience, Time)).Flag())
            {
                Driver.Close("The SparkContext has stopped: the application was killed, or its master was lost.");
            }
        }
        catch (Exception error) when (error is TimeoutException or SparkException or FailureException)
        {
            Driver.Close(error is TimeoutException ? $"The Spark driver has not answered for {PingPatience.TotalMinutes} minutes." : error.Message);
        }

        return Driver.IsOpen;
    }

    /// <summary>Makes a broadcast of a stream, a chunk at a time. If this throws, the caller releases the name.</summary>
    /// <returns>Its length.</returns>
    public async Task<long> BroadcastAsync(string name, Stream content, CancellationToken cancel)
    {
        var chunk = new byte[Math.Min(content.Length, BroadcastChunkBytes)];
        try
        {
            do
            {
                cancel.ThrowIfCancellationRequested();
                var length = (int)Math.Min(chunk.Length, content.Length - content.Position);
                await content.ReadExactlyAsync(chunk.AsMemory(0, length), cancel);
                await Driver.CallAsync(DriverCommand.Broadcast, new Fields().Add(name).Rest(chunk.AsSpan(0, length)));
            }
            while (content.Position < content.Length);
            return content.Length;
        }
        catch (SparkException error)
        {
            throw new FailureException(Failure.Types.Kind.Runner, $"Spark could not broadcast {content.Length} bytes: {error.Message}", error);
        }
    }

    public void Release(IReadOnlyCollection<string> clean, IReadOnlyCollection<string> forget, IReadOnlyCollection<string> broadcasts)
    {
        if (clean.Count + forget.Count + broadcasts.Count > 0)
        {
            Driver.Send(DriverCommand.Release, new Fields().Add(clean).Add(forget).Add(broadcasts));
        }
    }

    /// <summary>Each running job has a pool of Spark's fair scheduler. Numbers are used again, as Spark never drops a pool.</summary>
    public int TakePool()
    {
        lock (pools)
        {
            return Enumerable.Range(1, int.MaxValue - 1).First(pools.Add);
        }
    }

    public void ReturnPool(int pool)
    {
        lock (pools)
        {
            pools.Remove(pool);
        }
    }

    /// <summary>Notes work that no job waits for, but that should get a moment before the context stops.</summary>
    public void KeepFor(Task work)
    {
        var quiet = work.ContinueWith(ended => _ = ended.Exception, TaskScheduler.Default);
        afterwork[quiet] = true;
        _ = quiet.ContinueWith(ended => afterwork.TryRemove(ended, out _), TaskScheduler.Default);
    }

    public Task FinishAsync() => Task.WhenAny(Task.WhenAll(afterwork.Keys), Task.Delay(TimeSpan.FromSeconds(5)));

    private void OnFrame(DriverFrame type, PayloadReader body)
    {
        var sender = body.Text();
        switch (type)
        {
            case DriverFrame.WorkerMessageBatch:
                Workers.Heard(sender, WorkerMessageBatch.Parser.ParseFrom(body.Rest().Span));
                break;
            case DriverFrame.WorkerGone:
                Workers.Forget(sender);
                break;
            case DriverFrame.Overflow:
                Gatherings.GetValueOrDefault(body.Long())?.Append(sender, body.Rest().Span);
                break;
        }
    }

    private async Task PingAsync()
    {
        while (await Task.WhenAny(Driver.Lost, Task.Delay(PingInterval, Time)) != Driver.Lost && await IsRunningAsync())
        {
            Workers.ForgetSilent();
        }
    }
}
