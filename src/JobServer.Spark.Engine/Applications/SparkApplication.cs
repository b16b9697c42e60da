using System.Collections.Concurrent;
using Google.Protobuf;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Protocol.Bridge;
using JobServer.Spark.Bridge;
using JobServer.Spark.Bridge.Messages;
using Microsoft.Extensions.Logging;

namespace JobServer.Spark.Engine.Applications;

/// <summary>
/// A running SparkContext, and what the jobs on it share. It does not own the driver's process: a <see cref="DriverLauncher"/>
/// does, or, in a job jar, the driver owns this one. Any thread may call it.
/// </summary>
internal sealed class SparkApplication
{
    private const int BroadcastChunkBytes = 4 << 20;
    private const long MaxIdleArtifactBytes = 256 << 20;

    private static readonly TimeSpan PingInterval = TimeSpan.FromSeconds(5);
    private static readonly TimeSpan PingTimeout = TimeSpan.FromMinutes(5);
    private static readonly TimeSpan BackgroundWorkTimeout = TimeSpan.FromSeconds(5);

    private readonly ConcurrentDictionary<Task, bool> _backgroundWork = [];

    private SparkApplication(DriverConnection driver, ClusterShape shape, StartResult started, TimeProvider time, ILogger log)
    {
        Driver = driver;
        Shape = shape;
        Time = time;
        Log = log;
        Version = started.SparkVersion;
        Id = started.ApplicationId;
        UiAddress = started.UiAddress;
        Workers = new WorkerDirectory(driver, time, log);
        Artifacts = new ContentCache(MaxIdleArtifactBytes, name => driver.Send(new ReleaseCommand([], [], [name])));
        driver.OnForwarded = OnForwarded;
        _ = KeepPingingAsync();
    }

    public DriverConnection Driver { get; }

    public ClusterShape Shape { get; }

    public TimeProvider Time { get; }

    /// <summary>The log of the process, for what concerns no single job.</summary>
    public ILogger Log { get; }

    public string Version { get; }

    public string Id { get; }

    /// <summary>Empty if Spark's UI is off.</summary>
    public string UiAddress { get; }

    public WorkerDirectory Workers { get; }

    /// <summary>The broadcasts of artifacts.</summary>
    public ContentCache Artifacts { get; }

    public SchedulerPools Pools { get; } = new();

    /// <summary>Takes the overflow of each collect that is running, by the number of its call.</summary>
    public ConcurrentDictionary<long, CollectBuffer> CollectBuffers { get; } = [];

    /// <summary>How many tasks can run at once, as of the driver's last reply.</summary>
    public int Slots => Shape.Slots(Driver.Parallelism);

    /// <summary>Reads the settings that the driver has, adds to them, and has the driver make its SparkContext.</summary>
    /// <exception cref="SparkException">The context did not start.</exception>
    public static async Task<SparkApplication> StartAsync(
        DriverConnection driver, RequestedSparkConf requested, TimeProvider time, ILogger log, CancellationToken cancel)
    {
        string[] keys = [.. ClusterShape.Keys.Union(requested.Conf.Keys)];
        var describeReply = await driver.CallAsync(new DescribeCommand(keys)).WaitAsync(cancel);
        var described = describeReply.Read<DescribeResult>();
        var submitted = keys.Zip(described.Values, KeyValuePair.Create).Where(setting => setting.Value.Length > 0).ToDictionary();

        var changes = ChooseChanges(requested, described, submitted);
        var shape = new ClusterShape(Overlay(submitted, changes), described.ContextProvided, requested.WorkerMemory, requested.FnApi);
        var conf = Overlay(changes, shape.Additions).Select(setting => new ConfEntry(setting.Key, setting.Value)).ToList();

        // The driver gives up on a coordinator that is silent, and a context can take minutes to start.
        await using var pings = time.CreateTimer(_ => driver.Send(BareCommand.Ping), null, PingInterval, PingInterval);
        var startReply = await driver.CallAsync(new StartCommand(shape.Setup.ToByteArray(), conf)).WaitAsync(cancel);
        var started = startReply.Read<StartResult>();
        log.Info($"The Spark application {started.ApplicationId} has started, with Spark {started.SparkVersion} on {shape.Master}.");
        return new SparkApplication(driver, shape, started, time, log);
    }

    /// <summary>Pings the driver, and closes the connection if the context has stopped or the driver does not answer.</summary>
    public async Task<bool> CheckRunningAsync()
    {
        try
        {
            var reply = await Driver.CallAsync(BareCommand.Ping).WaitAsync(PingTimeout, Time);
            if (reply.Read<PingResult>().ContextStopped)
            {
                GiveUp("The SparkContext has stopped: the application was killed, or its master was lost.");
            }
        }
        catch (TimeoutException)
        {
            GiveUp($"The Spark driver has not answered for {PingTimeout.TotalMinutes} minutes.");
        }
        catch (Exception e) when (e is SparkException or FailureException)
        {
            GiveUp(e.Message);
        }

        return Driver.IsOpen;
    }

    /// <summary>Broadcasts a stream, a chunk at a time. If this throws, the caller must release the name.</summary>
    /// <returns>The length of the stream.</returns>
    public async Task<long> BroadcastAsync(string name, Stream content, CancellationToken cancel)
    {
        var buffer = new byte[Math.Min(content.Length, BroadcastChunkBytes)];

        // Even an empty stream gets a chunk, since that is what tells it from a broadcast which does not exist.
        do
        {
            cancel.ThrowIfCancellationRequested();
            var chunk = buffer.AsMemory(0, (int)Math.Min(buffer.Length, content.Length - content.Position));
            await content.ReadExactlyAsync(chunk, cancel);
            await Driver.ExecuteAsync(new BroadcastCommand(name, chunk), $"broadcast {content.Length} bytes");
        }
        while (content.Position < content.Length);

        return content.Length;
    }

    /// <summary>Notes work that no job waits for, but that should get a chance to finish before the context stops.</summary>
    /// <param name="purpose">Completes the sentence "Spark could not …", which is logged if the work fails.</param>
    public void TrackBackgroundWork(Task work, string purpose)
    {
        var observed = LogFailureAsync(work, purpose);
        _backgroundWork[observed] = true;
        _ = observed.ContinueWith(ended => _backgroundWork.TryRemove(ended, out _), TaskScheduler.Default);
    }

    public Task WaitForBackgroundWorkAsync() => Task.WhenAny(Task.WhenAll(_backgroundWork.Keys), Task.Delay(BackgroundWorkTimeout));

    private static Dictionary<string, string> ChooseChanges(
        RequestedSparkConf requested, DescribeResult described, Dictionary<string, string> submitted)
    {
        var changes = new Dictionary<string, string>();
        if (described.ContextProvided)
        {
            return changes;
        }

        foreach (var (key, value) in requested.Conf)
        {
            if (requested.OverridesSubmit || !submitted.ContainsKey(key))
            {
                changes[key] = value;
            }
        }

        if (!described.MasterChosen && requested.DefaultMaster is not null)
        {
            changes["spark.master"] = requested.DefaultMaster;
        }

        return changes;
    }

    private static Dictionary<string, string> Overlay(Dictionary<string, string> settings, Dictionary<string, string> overrides) =>
        overrides.UnionBy(settings, setting => setting.Key).ToDictionary();

    private void GiveUp(string reason)
    {
        if (Driver.IsOpen)
        {
            Log.Warn($"The Spark application {Id} can no longer be used. {reason}");
        }

        Driver.Close(reason);
    }

    private async Task LogFailureAsync(Task work, string purpose)
    {
        try
        {
            await work;
        }
        catch (Exception e)
        {
            // If the driver has gone, that has been reported already.
            if (Driver.IsOpen)
            {
                Log.Warn($"Spark could not {purpose}: {e.Message}");
            }
        }
    }

    private void OnForwarded(DriverFrameKind kind, ForwardedMessage message)
    {
        switch (kind)
        {
            case DriverFrameKind.WorkerMessages:
                Workers.OnBatch(message.Sender, WorkerMessageBatch.Parser.ParseFrom(message.Payload.Span));
                break;
            case DriverFrameKind.WorkerGone:
                Workers.Remove(message.Sender);
                break;
            case DriverFrameKind.Overflow:
                // There is no buffer if the collect has been cancelled.
                var chunk = PayloadReader.Decode<OverflowChunk>(message.Payload);
                CollectBuffers.GetValueOrDefault(chunk.Call)?.Append(message.Sender, chunk.Bytes.Span);
                break;
        }
    }

    private async Task KeepPingingAsync()
    {
        while (true)
        {
            await Task.WhenAny(Driver.Ended, Task.Delay(PingInterval, Time));
            if (Driver.Ended.IsCompleted || !await CheckRunningAsync())
            {
                return;
            }

            Workers.RemoveSilent();
        }
    }
}
