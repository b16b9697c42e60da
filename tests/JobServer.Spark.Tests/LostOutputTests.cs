using System.Diagnostics;
using JobServer.Spark.Tests.Support;
using JobServer.Testing;
using JobServer.Testing.Sdk;

namespace JobServer.Spark.Tests;

/// <summary>Executors are killed with shuffle output that later steps still need.</summary>
[Collection(nameof(OnWarmCluster))]
public sealed class LostOutputTests(WarmCluster warm)
{
    /// <summary>Enough for each stage to get a task on each executor.</summary>
    private const int Count = 20_000;

    /// <summary>
    /// Three stages each group by a random key. When the third runs, executors are killed with the output of the first two.
    /// Spark computes that output again, with other keys, so it no longer fits what has survived.
    /// </summary>
    [SkippableTheory]
    [InlineData(1)]
    [InlineData(2)]
    public async Task Tasks_that_run_again_with_other_keys_lose_and_double_nothing(int executorsToKill)
    {
        var cluster = await warm.GetAsync();
        void KillExecutors()
        {
            foreach (var id in cluster.Executors.Take(executorsToKill))
            {
                using var executor = Process.GetProcessById(id);
                executor.Kill();
                executor.WaitForExit();
            }
        }

        var pipeline = new ScriptedPipeline();
        var one = pipeline.Create(1L).AsIterable();
        var first = Scatter(pipeline.Range(Count), "first", new BothExecutors(() => { }));
        var second = Scatter(first, "second", new BothExecutors(() => { }), one);
        var output = Scatter(second, "third", new BothExecutors(KillExecutors)).Collect(onCommit: true);

        var job = await cluster.Client.RunAsync(pipeline);

        Assert.Contains("came out differently when it was computed again", job.Log);
        Assert.Equal(Enumerable.Range(0, Count).Select(number => (long)number), output.Sorted);
        Assert.Equal(Count, await job.CounterAsync("first"));
        Assert.Equal(Count, await job.CounterAsync("second"));
        Assert.Equal(Count, await job.CounterAsync("third"));
    }

    /// <summary>Groups the numbers by a random key, ungroups them, and counts them in a metric of this name.</summary>
    /// <param name="sides">At most one side input, which holds the 1 to count by. Spark needs its broadcast to run the stage again.</param>
    private static PCollection<long> Scatter(PCollection<long> numbers, string name, BothExecutors executors, params SideInputView[] sides)
    {
        void Process(long number, Context<(long, long)> context)
        {
            executors.WaitForBoth();
            var increment = sides is [IterableView<long> side] ? context.Read(side).Single() : 1;
            context.Count(name, increment);
            context.Emit((Random.Shared.NextInt64(50), number));
        }

        return numbers.ParDo<(long, long)>(name, Process, sides)
            .GroupByKey($"Group {name}")
            .FlatMap(group => group.Values, $"Ungroup {name}");
    }

    /// <summary>Holds a stage's first bundle until a second runs. An executor has one core, so each then has a task of the stage.</summary>
    private sealed class BothExecutors(Action whenBothRun)
    {
        private readonly TaskCompletionSource _bothRun = new();
        private int _arrivals;

        public void WaitForBoth()
        {
            if (Interlocked.Increment(ref _arrivals) == 2)
            {
                whenBothRun();
                _bothRun.SetResult();
            }

            Assert.True(_bothRun.Task.Wait(Eventually.Deadline), "The stage ran on one executor only.");
        }
    }
}
