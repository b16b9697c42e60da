using System.Collections.Concurrent;
using System.Text;
using JobServer.Spark.Tests.Support;
using JobServer.Testing.Sdk;
using State = JobServer.Protocol.Jobs.JobState.Types.Enum;

namespace JobServer.Spark.Tests;

/// <summary>Savepoints on a Hadoop file system.</summary>
[Collection(nameof(OnWarmCluster))]
public sealed class SavepointTests(WarmCluster warm)
{
    private const string Savepoint = $"{WarmCluster.HadoopUri}/savepoint";

    [SkippableFact]
    public async Task A_job_without_checkpoints_saves_to_Hadoop_and_another_goes_on_from_there()
    {
        var cluster = await warm.GetAsync();
        var totals = new ConcurrentBag<long>();
        var first = await cluster.Client.SubmitAsync(RunningTotal(available: 10, totals));
        await first.UntilAsync(() => totals.Count == 10);

        using var http = new HttpClient(new SocketsHttpHandler { UseProxy = false });
        using var body = new StringContent($$"""{"directory": "{{Savepoint}}"}""", Encoding.UTF8, "application/json");
        using var answer = await http.PostAsync(new Uri(cluster.Server.Ui, $"api/v1/jobs/{first.Id}/savepoint"), body);
        Assert.True(answer.IsSuccessStatusCode, await answer.Content.ReadAsStringAsync());
        await first.CancelAsync();
        await first.EndsAsync(State.Cancelled);

        var pipeline = RunningTotal(available: 20, totals);
        pipeline.Options["savepoint_path"] = Savepoint;
        pipeline.Options["checkpoint_dir"] = $"{WarmCluster.HadoopUri}/after the savepoint";
        var second = await cluster.Client.SubmitAsync(pipeline);
        await second.UntilAsync(() => totals.Count == 20);
        await second.CancelAsync();
        await second.EndsAsync(State.Cancelled);

        Assert.Equal(190, totals.Max());
        Assert.True(File.Exists(warm.Mounted["savepoint/savepoint"]));
    }

    /// <param name="totals">Gets the total so far, when each of the numbers below <paramref name="available"/> is committed.</param>
    private static ScriptedPipeline RunningTotal(int available, ConcurrentBag<long> totals)
    {
        var cell = new BagCell<long>("total");
        var source = new DoFn<byte[], (string, long)>((_, context) =>
        {
            foreach (var number in context.Claims(next => next < available))
            {
                context.Emit(("key", number));
            }
        })
        {
            Restriction = _ => new(0, Offsets.Endless),
            Unbounded = true,
        };
        var add = new DoFn<(string, long Number), long>((pair, context) =>
        {
            var total = context.Read(cell).Sum() + pair.Number;
            context.Write(cell, total);
            context.OnCommit(() => totals.Add(total));
        })
        {
            State = [cell],
            Finalizes = true,
        };
        var pipeline = new ScriptedPipeline { Options = { ["batch_interval_millis"] = 20 } };
        pipeline.Impulse().ParDo("Numbers", source).ParDo("Add", add);
        return pipeline;
    }
}
