using JobServer.Spark.Engine.Jobs;

namespace JobServer.Spark.Tests;

public sealed class LineageTests
{
    [Fact]
    public void Nothing_that_a_live_step_could_need_is_dropped_and_in_the_end_all_is()
    {
        for (var seed = 0; seed < 200; seed++)
        {
            var (random, lineage) = (new Random(seed), new Lineage());
            var ancestry = new Dictionary<long, HashSet<long>>();
            HashSet<long> held = [], gone = [], cleaned = [];
            HashSet<string> destroyed = [];
            void Check(Garbage garbage)
            {
                Assert.All(garbage.Clean.Concat(garbage.Forget), step => Assert.True(gone.Add(step)));
                Assert.All(garbage.Broadcasts, name => Assert.True(destroyed.Add(name)));
                cleaned.UnionWith(garbage.Clean.SelectMany(step => ancestry[step]));
                var needed = held.SelectMany(step => ancestry[step]).ToList();
                Assert.DoesNotContain(needed, step => gone.Contains(step) || cleaned.Contains(step) || destroyed.Contains($"view {step}") || !lineage.IsAlive(step));
            }

            for (long step = 1; step <= 25; step++)
            {
                var inputs = held.Where(_ => random.Next(4) == 0).ToList();
                lineage.AddBroadcast($"view {step}");
                lineage.AddStep(step, inputs, [$"view {step}"]);
                ancestry[step] = [step, .. inputs.SelectMany(input => ancestry[input])];
                held.Add(step);
                var released = held.Where(_ => random.Next(4) == 0).ToList();
                held.ExceptWith(released);
                Check(lineage.Release([.. released, .. released], random.Next(2) == 0 ? [$"view {step}"] : []));
            }

            held.Clear();
            Check(lineage.ReleaseAll());
            Assert.Equal((25, 25, 25), (gone.Count, cleaned.Count, destroyed.Count));
        }
    }

    [Fact]
    public void Each_round_of_a_stream_is_cleaned_as_it_ends()
    {
        var lineage = new Lineage();
        for (long first = 1; first < 10_000; first += 2)
        {
            lineage.AddStep(first, [], []);
            lineage.AddStep(first + 1, [first], []);
            Assert.Empty(lineage.Release([first], []).Clean);
            var garbage = lineage.Release([first + 1], []);
            Assert.Equal([first + 1], garbage.Clean);
            Assert.Equal([first], garbage.Forget);
        }
    }

    [Fact]
    public void Spark_is_not_asked_to_walk_every_path_of_a_chain_of_diamonds()
    {
        var lineage = new Lineage();
        lineage.AddStep(0, [], []);
        for (long top = 0; top < 300; top += 3)
        {
            lineage.AddStep(top + 1, [top], []);
            lineage.AddStep(top + 2, [top], []);
            lineage.AddStep(top + 3, [top + 1, top + 2], []);
        }

        var garbage = lineage.ReleaseAll();
        Assert.All(garbage.Clean, step => Assert.InRange(step, 0, 40));
        Assert.Equal(301, garbage.Clean.Count + garbage.Forget.Count);
    }

    [Fact]
    public void Steps_below_one_that_is_never_released_do_not_pile_up()
    {
        var (lineage, forgotten) = (new Lineage(), 0);
        lineage.AddStep(0, [], []);
        for (long step = 1; step <= 3000; step++)
        {
            lineage.AddStep(step, [0], []);
            var garbage = lineage.Release([step], []);
            Assert.Empty(garbage.Clean);
            forgotten += garbage.Forget.Count;
        }

        Assert.Equal(2000, forgotten);
    }
}
