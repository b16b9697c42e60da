using JobServer.Spark.Engine.Jobs;

namespace JobServer.Spark.Tests;

public sealed class LineageTests
{
    /// <summary>Builds random graphs of steps, releases them in random order, and checks each result against a model.</summary>
    [Fact]
    public void Nothing_that_a_live_step_could_need_is_dropped_and_in_the_end_all_is()
    {
        const int StepCount = 25;
        for (var seed = 0; seed < 200; seed++)
        {
            var random = new Random(seed);
            var lineage = new Lineage();
            var model = new DriverModel(lineage);
            for (long step = 1; step <= StepCount; step++)
            {
                var inputs = PickAQuarter(model.Held, random);
                lineage.AddBroadcast(ViewOf(step));
                lineage.AddStep(step, inputs, [ViewOf(step)]);
                model.AddStep(step, inputs);

                // Each step is released twice, and the second time must do nothing.
                var released = PickAQuarter(model.Held, random);
                string[] releasedViews = random.Next(2) == 0 ? [ViewOf(step)] : [];
                model.Held.ExceptWith(released);
                model.ApplyAndCheck(lineage.Release([.. released, .. released], releasedViews));
            }

            model.Held.Clear();
            model.ApplyAndCheck(lineage.ReleaseAll());
            Assert.Equal(StepCount, model.Dropped.Count);
            Assert.Equal(StepCount, model.Cleaned.Count);
            Assert.Equal(StepCount, model.DestroyedViews.Count);
        }
    }

    [Fact]
    public void Each_round_of_a_stream_is_cleaned_as_it_ends()
    {
        var lineage = new Lineage();
        for (long first = 1; first < 10_000; first += 2)
        {
            var second = first + 1;
            lineage.AddStep(first, inputs: [], broadcasts: []);
            lineage.AddStep(second, inputs: [first], broadcasts: []);
            Assert.Empty(lineage.Release([first], []).StepsToClean);

            var released = lineage.Release([second], []);
            Assert.Equal([second], released.StepsToClean);
            Assert.Equal([first], released.StepsToForget);
        }
    }

    [Fact]
    public void Spark_is_not_asked_to_walk_every_path_of_a_chain_of_diamonds()
    {
        var lineage = new Lineage();
        lineage.AddStep(0, inputs: [], broadcasts: []);
        for (long top = 0; top < 300; top += 3)
        {
            lineage.AddStep(top + 1, inputs: [top], broadcasts: []);
            lineage.AddStep(top + 2, inputs: [top], broadcasts: []);
            lineage.AddStep(top + 3, inputs: [top + 1, top + 2], broadcasts: []);
        }

        var released = lineage.ReleaseAll();

        Assert.All(released.StepsToClean, step => Assert.InRange(step, 0, 40));
        Assert.Equal(301, released.StepsToClean.Count + released.StepsToForget.Count);
    }

    [Fact]
    public void Steps_below_one_that_is_never_released_do_not_pile_up()
    {
        var lineage = new Lineage();
        var forgotten = 0;
        lineage.AddStep(0, inputs: [], broadcasts: []);
        for (long step = 1; step <= 3000; step++)
        {
            lineage.AddStep(step, inputs: [0], broadcasts: []);
            var released = lineage.Release([step], []);
            Assert.Empty(released.StepsToClean);
            forgotten += released.StepsToForget.Count;
        }

        Assert.Equal(2000, forgotten);
    }

    private static string ViewOf(long step) => $"view {step}";

    private static List<long> PickAQuarter(IEnumerable<long> steps, Random random)
    {
        var picked = new List<long>();
        foreach (var step in steps)
        {
            if (random.Next(4) == 0)
            {
                picked.Add(step);
            }
        }

        return picked;
    }

    /// <summary>What Spark would have lost, had it done as the lineage said. Each step uses one broadcast, its view.</summary>
    private sealed class DriverModel(Lineage lineage)
    {
        // Each step itself, and all its ancestors.
        private readonly Dictionary<long, HashSet<long>> _ancestry = [];

        /// <summary>The steps that the coordinator has not released.</summary>
        public HashSet<long> Held { get; } = [];

        /// <summary>The steps of which the driver has no reference.</summary>
        public HashSet<long> Dropped { get; } = [];

        /// <summary>The steps whose shuffle files are gone.</summary>
        public HashSet<long> Cleaned { get; } = [];

        public HashSet<string> DestroyedViews { get; } = [];

        public void AddStep(long step, List<long> inputs)
        {
            _ancestry[step] = [step, .. inputs.SelectMany(input => _ancestry[input])];
            Held.Add(step);
        }

        public void ApplyAndCheck(ReleaseSet released)
        {
            // Nothing is dropped twice.
            Assert.All(released.StepsToClean.Concat(released.StepsToForget), step => Assert.True(Dropped.Add(step)));
            Assert.All(released.Broadcasts, name => Assert.True(DestroyedViews.Add(name)));
            Cleaned.UnionWith(released.StepsToClean.SelectMany(step => _ancestry[step]));

            var needed = Held.SelectMany(step => _ancestry[step]).ToList();
            Assert.DoesNotContain(needed, HasLostSomething);
        }

        private bool HasLostSomething(long step) =>
            Dropped.Contains(step) || Cleaned.Contains(step) || DestroyedViews.Contains(ViewOf(step)) || !lineage.IsAlive(step);
    }
}
