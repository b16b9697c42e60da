using System.Net.Http.Json;
using System.Text.Json.Nodes;
using JobServer.Testing.Sdk;

namespace JobServer.Tests.EndToEnd;

[Collection(nameof(OnEmbedded))]
public sealed class LargeDataOnEmbedded(EmbeddedServer server) : LargeDataTests(server);

[Collection(nameof(OnSpark))]
public sealed class LargeDataOnSpark(SparkServer server) : LargeDataTests(server);

/// <summary>
/// Each test moves five times the server's memory limit, in records that do not compress and that carry their number. That is also more
/// than the server allows in one element, so a group that is not paged fails its job.
/// </summary>
public abstract class LargeDataTests(SharedServer server) : EngineTests(server)
{
    private const int RecordBytes = 2048;
    private const long Records = 5L * SharedServer.MemoryLimit / RecordBytes;
    private static readonly (long Count, long Sum) Whole = (Records, Records * (Records - 1) / 2);

    [SkippableTheory]
    [InlineData(false)]
    [InlineData(true)]
    public async Task One_group_can_be_read_twice(bool sessions)
    {
        var tallies = Pipeline.Range(Records).ParDo<(string, byte[])>("Fill", (n, c) => c.EmitAt(("hot", Record(n)), n))
            .WindowInto(sessions ? Windowing.Sessions(10) : Windowing.Global)
            .GroupByKey().FlatMap(group => new[] { Tally(group.Values), Tally(group.Values) }).Collect();
        await RunAsync();
        Assert.Equal([Whole, Whole], tallies.Values);
    }

    [SkippableTheory]
    [InlineData("a Reshuffle")]
    [InlineData("state")]
    [InlineData("stable input")]
    [InlineData("a side input made from the same groups")]
    public async Task One_group_reaches_a_later_stage_that_has(string reason)
    {
        var groups = Pipeline.Range(Records).Map(n => ("hot", Record(n))).GroupByKey();
        var tally = new DoFn<(string Key, IEnumerable<byte[]> Values), (long, long)>((group, c) => c.Emit(Tally(group.Values)));
        var tallies = reason switch
        {
            "a Reshuffle" => groups.Reshuffle().ParDo("Tally", tally),
            "state" => groups.ParDo("Tally", tally with { State = [new BagCell<long>("unused")] }),
            "stable input" => groups.ParDo("Tally", tally with { StableInput = true }),
            _ => groups.ParDo("Tally", tally with { Sides = [groups.Map(group => group.Key).AsIterable()] }),
        };
        var collected = tallies.Collect();

        await RunAsync();

        Assert.Equal([Whole], collected.Values);
    }

    [SkippableFact]
    public async Task One_group_waits_for_a_side_input_across_a_resume_and_its_file_goes_afterwards()
    {
        using var checkpoints = new Testing.TempFolder();
        var (first, _) = Build(sideInputIsReady: false);
        var job = await Client.SubmitAsync(first);
        await job.UntilAsync(() => Directory.GetFiles(checkpoints.Path, "checkpoint-*").Length > 0 && GroupFiles() > 0 && HasPushedBack());
        var manifests = NewestManifest();
        await job.UntilAsync(() => NewestManifest() > manifests + 1);
        await job.CancelAsync();
        await job.WaitAsync();

        var (second, tallies) = Build(sideInputIsReady: true);
        job = await Client.SubmitAsync(second);
        await job.UntilAsync(() => tallies.Values.Count > 0 && GroupFiles() == 0);
        await job.CancelAsync();
        await job.WaitAsync();

        Assert.Equal([Whole], tallies.Values);

        int GroupFiles() => Directory.GetFiles(checkpoints.Path, "*.group").Length;

        bool HasPushedBack() => Directory.GetFiles(checkpoints.Path, "*.parked").Length > 0;

        long NewestManifest() => Directory.GetFiles(checkpoints.Path, "checkpoint-*")
            .Select(path => long.Parse(path[^12..], System.Globalization.CultureInfo.InvariantCulture))
            .DefaultIfEmpty()
            .Max();

        (ScriptedPipeline, Collected<(long, long)>) Build(bool sideInputIsReady)
        {
            var pipeline = new ScriptedPipeline();
            pipeline.Options["checkpoint_dir"] = checkpoints.Path;
            var side = pipeline.Ticks(tick => sideInputIsReady && tick < 1, "Side").WindowInto(Windowing.Fixed(1)).AsIterable();
            var collected = pipeline.Ticks(tick => tick < 1)
                .FlatMap(_ => Shorthands.Numbers(Records).Select(n => ("hot", Record(n))))
                .WindowInto(Windowing.Fixed(1))
                .GroupByKey()
                .ParDo<(long, long)>("Tally", (group, c) => c.Emit(Tally(group.Values)), side)
                .Collect();
            return (pipeline, collected);
        }
    }

    [SkippableFact]
    public async Task A_group_that_has_to_be_one_element_fails_with_the_limit_that_it_exceeds()
    {
        var groups = Pipeline.Range(Records).Map(n => ("hot", Record(n))).GroupByKey().AsIterable();
        Pipeline.Impulse().ParDo<long>("Read", (_, c) => c.Emit(c.Read(groups).Count()), groups);

        var job = await SubmitAsync();

        Assert.Contains("--max-element-size", await job.FailsAsync());
    }

    [SkippableFact]
    public async Task Many_groups()
    {
        // With one key group, one task has to sort it all.
        Pipeline.Options["key_groups"] = 1;
        var tallies = Pipeline.Range(Records).Map(n => (n % 5000, Record(n))).GroupByKey().Map(group => Tally(group.Values)).Collect();
        await AssertSpillsAsync(await RunAsync());
        Assert.Equal(5000, tallies.Values.Count);
        Assert.Equal(Whole, (tallies.Values.Sum(tally => tally.Count), tallies.Values.Sum(tally => tally.Sum)));
    }

    [SkippableFact]
    public async Task Side_inputs()
    {
        var records = Pipeline.Range(Records).Map(n => (n, Record(n)));
        var (all, byNumber) = (records.AsIterable(), records.AsMultimap());
        var whole = Pipeline.Impulse().ParDo<(long, long)>("Scan", (_, c) => c.Emit(Tally(c.Read(all).Select(pair => pair.Item2))), all).Collect();
        var found = Pipeline.Create(0, 4321, Records - 1, Records).ParDo<(long, long)>("Find", (n, c) => c.Emit(Tally(c.Read(byNumber, n))), byNumber).Collect();
        await RunAsync();
        Assert.Equal([Whole], whole.Values);
        Assert.Equal([(0, 0), (1, 0), (1, 4321), (1, Records - 1)], found.Sorted);
    }

    [SkippableFact]
    public async Task The_output_of_one_element()
    {
        var sum = Pipeline.Impulse().FlatMap(_ => Shorthands.Numbers(Records).Select(Record)).Reshuffle().Map(record => (0L, Tally([record]).Sum)).SumPerKey().Collect();
        await RunAsync();
        Assert.Equal([(0, Whole.Sum)], sum.Values);
    }

    [SkippableFact]
    public async Task One_element()
    {
        var huge = new byte[3 * SharedServer.MemoryLimit];
        new Random(1).NextBytes(huge);
        var intact = Pipeline.Impulse().Map(_ => ("k", huge)).GroupByKey().Map(group => group.Values.Single().AsSpan().SequenceEqual(huge)).Collect();
        await RunAsync();
        Assert.Equal([true], intact.Values);
    }

    [SkippableFact]
    public async Task The_state_of_one_key()
    {
        var bag = new BagCell<byte[]>("bag");
        var tally = Pipeline.Range(Records / 32).Map(n => ("k", n)).ParDo("Hoard", new DoFn<(string, long Number), (long, long)>((pair, c) =>
            c.Add(bag, [.. Shorthands.Numbers(32).SelectMany(i => Record((pair.Number * 32) + i))]))
        { State = [bag], OnWindowExpiration = c => c.Emit(Tally(c.Read(bag).SelectMany(batch => batch.Chunk(RecordBytes)))) }).Collect();
        await AssertSpillsAsync(await RunAsync());
        Assert.Equal([Whole], tally.Values);
    }

    /// <summary>Whatever did not fit in the memory limit must have gone to disk.</summary>
    private async Task AssertSpillsAsync(SubmittedJob job)
    {
        using var http = new HttpClient();
        var details = await http.GetFromJsonAsync<JsonNode>(new Uri(Server.Ui, $"api/v1/jobs/{job.Id}"));
        var spilled = details!["stages"]!.AsArray().Sum(stage => (long)stage!["spilledBytes"]!);
        Assert.InRange(spilled, (Records * RecordBytes) - SharedServer.MemoryLimit, long.MaxValue);
    }

    private static byte[] Record(long number)
    {
        var record = new byte[RecordBytes];
        Random.Shared.NextBytes(record);
        BitConverter.TryWriteBytes(record, number);
        return record;
    }

    private static (long Count, long Sum) Tally(IEnumerable<byte[]> records) =>
        records.Aggregate((Count: 0L, Sum: 0L), (tally, record) => (tally.Count + 1, tally.Sum + BitConverter.ToInt64(record)));
}
