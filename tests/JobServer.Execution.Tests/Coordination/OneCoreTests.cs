using JobServer.Execution.Rounds;
using JobServer.Model.WorkSharing;
using JobServer.Protocol;

namespace JobServer.Execution.Tests.Coordination;

/// <summary>Bundles that share one Python interpreter gain nothing from running side by side, unless they wait.</summary>
public sealed class OneCoreTests
{
    private const string Pool = "beam:env:external:v1";
    private const string Process = "beam:env:process:v1";

    [Theory]
    [InlineData(Sdk.Python, Pool, 0, "", true)]
    [InlineData(Sdk.Python, Process, 1, "", true)]
    [InlineData(Sdk.Python, Pool, 2, "", false)]
    [InlineData(Sdk.Python, Process, 0, "", false)]
    [InlineData(Sdk.Python, Pool, 0, "beam:protocol:multi_core_bundle_processing:v1", false)]
    [InlineData(Sdk.Go, Pool, 0, "", false)]
    [InlineData(Sdk.TypeScript, Pool, 0, "", false)]
    public void Only_a_lone_Python_harness_counts_as_one_core(Sdk sdk, string urn, int parallelism, string capability, bool expected)
    {
        var plan = new Plan
        {
            Sdks = { ["env"] = sdk },
            Environments = { ["env"] = new() { Urn = urn, Capabilities = { capability } } },
        };
        var job = new JobSpec { Plan = plan, Harness = new() { Parallelism = parallelism } };
        var stage = new Stage { BundleDescriptor = new() { EnvironmentId = "env" } };

        Assert.Equal(expected, PythonProcesses.IsSingleProcess(job, stage));
    }

    [Theory]
    [InlineData(true, 500, false, false, 1)]
    [InlineData(false, 500, false, false, 4)]
    [InlineData(true, 1 << 20, false, false, 4)]
    [InlineData(true, 500, true, false, 4)]
    [InlineData(true, 500, false, true, 4)]
    public void Restrictions_start_as_one_task_only_if_it_could_hand_them_off(
        bool singlePythonProcess,
        int bytesPerBucket,
        bool unbounded,
        bool finalizes,
        int expectedTasks)
    {
        var stage = new Stage { Kind = Stage.Types.Kind.Splittable, Splittable = new() { Unbounded = unbounded, Finalizes = finalizes } };
        var buckets = Enumerable.Range(0, 8)
            .Select(place => new BucketInput(place, new BucketRead { Bucket = place, Elements = 1 }, bytesPerBucket))
            .ToList();
        var policy = new TaskCountPolicy(slots: 4, onCluster: false, singlePythonProcess);

        var tasks = new TaskSizing(stage, policy).Unkeyed(buckets, [], []);

        Assert.Equal(expectedTasks, tasks.Count);
        Assert.Equal(buckets.Select(bucket => bucket.Read), tasks.SelectMany(task => task.Reads));
    }

    [Fact]
    public void What_was_handed_off_is_spread_over_every_slot()
    {
        var stage = new Stage { Kind = Stage.Types.Kind.Splittable, Splittable = new() };
        var policy = new TaskCountPolicy(slots: 4, onCluster: false, singlePythonProcess: true);
        var handedOff = Enumerable.Repeat(new Residual(), 8).ToList();

        var tasks = new TaskSizing(stage, policy).Unkeyed([], handedOff, []);

        Assert.Equal(4, tasks.Count);
    }

    [Theory]
    [InlineData(new int[0], 100_000, true)]
    [InlineData(new[] { 40, 3, 25 }, 100_000, true)]
    [InlineData(new[] { 3, 3, 40, 25 }, 100_000, true)]
    [InlineData(new[] { 40, 3, 3 }, 100_000, false)]
    [InlineData(new[] { 3, 40, 3 }, 100_000, false)]
    [InlineData(new[] { 40, 40, 40 }, 100, false)]
    public void An_interpreter_is_busy_while_elements_go_fast_and_most_recent_answers_are_slow(
        int[] answerMillis,
        int elements,
        bool expected)
    {
        var load = new InterpreterLoad();
        foreach (var millis in answerMillis)
        {
            load.RecordAnswer(TimeSpan.FromMilliseconds(millis));
        }

        Assert.Equal(expected, load.IsBusy(elements, TimeSpan.FromSeconds(1)));
    }
}
