using Google.Protobuf;
using JobServer.Harness;
using JobServer.Model.Coders;
using JobServer.Protocol;
using JobServer.Testing;
using JobServer.Worker;
using Microsoft.Extensions.Time.Testing;

namespace JobServer.Execution.Tests.Worker;

/// <summary>Runs one task with capped bundles, on a <see cref="PacedHarness"/>.</summary>
public sealed class CappedBundlerTests : IArtifactSource, IDisposable
{
    private readonly FakeTimeProvider _time = new();
    private readonly TaskParts _parts = new();
    private readonly TempFolder _folder = new();
    private readonly PacedHarness _harness;
    private readonly JobSpec _job;
    private readonly TaskSpec _spec = new() { Clocks = new Clocks(), KeyGroupCount = 1 };

    public CappedBundlerTests()
    {
        _harness = new PacedHarness(_time);
        var descriptor = new BundleDescriptor { EnvironmentId = "env", ProcessBundle = new() };
        var stage = new Stage { Kind = Stage.Types.Kind.Elements, InputShape = Shapes.Pairs, BundleDescriptor = descriptor };
        var channel = new Channel { Kind = Channel.Types.Kind.Spread, Shape = Shapes.Pairs };
        _job = new JobSpec { Plan = new Plan { Stages = { stage }, Channels = { channel } } };
        _job.Plan.Environments["env"] = new();
        _job.Plan.Sdks["env"] = Sdk.Other;
    }

    private IEnumerable<int> Sizes => _harness.Bundles.Select(bundle => bundle.Count);

    private IEnumerable<long> Processed => _harness.Bundles.SelectMany(bundle => bundle).Select(pair => pair.Value);

    [Theory]
    [InlineData(0, 25, new[] { 25 })]
    [InlineData(10, 25, new[] { 10, 10, 5 })]
    [InlineData(200_000, 300_000, new[] { 200_000, 100_000 })]
    public async Task Bundles_are_filled_to_the_size_cap_in_order(int cap, int count, int[] sizes)
    {
        _job.MaxBundleSize = cap;

        await RunAsync(count);

        Assert.Equal(sizes, Sizes);
        Assert.Equal(Numbers(count), Processed);
    }

    [Fact]
    public async Task Quick_elements_are_one_bundle_under_a_time_cap()
    {
        _job.MaxBundleTimeMillis = 100;

        await RunAsync(1_000);

        Assert.Equal([1_000], Sizes);
    }

    [Fact]
    public async Task A_bundle_whose_elements_turn_slow_gives_the_rest_back_at_the_time_cap()
    {
        _job.MaxBundleTimeMillis = 100;
        _harness.MillisFor = value => value < 500 ? 0 : 10;

        await RunAsync(1_000);

        Assert.Equal([510, 10, 8, 8], Sizes.Take(4));
        Assert.All(_harness.Bundles, bundle => Assert.InRange(bundle.Sum(pair => _harness.MillisFor(pair.Value)), 10, 100));
        Assert.Equal(Numbers(1_000), Processed);
    }

    [Fact]
    public async Task A_harness_that_is_slower_to_start_a_bundle_than_the_cap_still_gets_on()
    {
        _job.MaxBundleTimeMillis = 100;
        _harness.StartMillis = 150;

        await RunAsync(3);

        Assert.Equal([0, 1, 1, 1], Sizes);
    }

    [Fact]
    public async Task A_harness_that_cannot_split_is_given_bundles_that_grow_to_the_time_cap()
    {
        _job.MaxBundleTimeMillis = 100;
        _job.Plan.Sdks["env"] = Sdk.TypeScript;
        _harness.MillisFor = _ => 2;

        await RunAsync(100);

        Assert.Equal([1, 4, 16, 40, 39], Sizes);
    }

    [Theory]
    [InlineData(10, 0)]
    [InlineData(0, 100)]
    public async Task After_a_keyed_Reshuffle_the_caps_hold_except_for_a_key_that_is_larger(int maxSize, int maxMillis)
    {
        _job.MaxBundleSize = maxSize;
        _job.MaxBundleTimeMillis = maxMillis;
        _job.Plan.Channels[0].Kind = Channel.Types.Kind.Keyed;
        _harness.MillisFor = value => value < 300 ? 10 : 0;

        // The first 300 values are interleaved under 100 keys. The rest, which take megabytes, have one more key.
        await RunAsync(150_000, keyOf: value => value < 300 ? value % 100 : 1_000);

        var keysByBundle = _harness.Bundles.SelectMany(bundle => bundle.Select(pair => pair.Key).Distinct());
        Assert.Equal(101, keysByBundle.Count());
        Assert.Equal(149_700, Sizes.Max());

        // The key that is in progress at the time cap is finished.
        Assert.Equal(maxSize > 0 ? 9 : 12, Sizes.Where(size => size < 149_700).Max());
        Assert.Equal(Numbers(150_000), Processed.Order());
        Assert.Equal([7, 107, 207], Processed.Where(value => value < 300 && value % 100 == 7));
    }

    [Fact]
    public async Task A_slow_task_of_short_bundles_hands_off_what_it_has_not_sent()
    {
        _job.MaxBundleSize = 2;
        _spec.HandOffAfterMillis = 1_000;
        _harness.MillisFor = _ => 100;

        var report = await RunAsync(1_000);

        var handedOff = Assert.Single(report.HandOffs).Residuals.SelectMany(ValuesOf).ToList();
        Assert.Equal(987, handedOff.Count);
        Assert.Equal(Numbers(1_000), Processed.Concat(handedOff));
    }

    public string? Find(string sha256) => null;

    public void Dispose()
    {
        _harness.Dispose();
        _parts.Dispose();
        _folder.Dispose();
    }

    private static IEnumerable<long> Numbers(int count) => Enumerable.Range(0, count).Select(number => (long)number);

    private static List<long> ValuesOf(Residual residual)
    {
        var values = new List<long>();
        foreach (var element in new ElementCoder(Shapes.Pairs).In(residual.Element.Span))
        {
            values.AddRange(Shapes.Varints(element.Value));
        }

        return values;
    }

    private async Task<TaskReport> RunAsync(int count, Func<long, long>? keyOf = null)
    {
        var pairs = Numbers(count).Select(value => new Pair(keyOf?.Invoke(value) ?? 0, value, Timestamp: 0, Start: 0, End: 10));
        _spec.InlineElements = ByteString.CopyFrom(Shapes.Encode(pairs));
        var options = new WorkerOptions(MemoryLimit: 16 << 20, Slots: 1, [_folder.Path], new FnApiSettings());
        await using var runner = new TaskRunner(new WorkerRuntime(options, _time), _job, this, _ => { }, _harness);

        // Without xunit's synchronization context, what a timer resumes runs within the call that moves the clock.
        return await Task.Run(() => runner.Run(_spec, _parts, CancellationToken.None));
    }
}
