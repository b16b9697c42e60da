using System.Globalization;
using System.Net.Http.Json;
using System.Text.Json.Nodes;
using JobServer.Testing;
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
    private const long RecordCount = 5L * SharedServer.MemoryLimit / RecordBytes;

    /// <summary>What <see cref="Tally"/> gives for all the records, each once.</summary>
    private static readonly (long Count, long Sum) TallyOfAll = (RecordCount, RecordCount * (RecordCount - 1) / 2);

    [SkippableTheory]
    [InlineData(false)]
    [InlineData(true)]
    public async Task One_group_can_be_read_twice(bool sessions)
    {
        var groups = Pipeline.Range(RecordCount)
            .ParDo<(string, byte[])>("Fill", (number, context) => context.EmitAt(("hot", CreateRecord(number)), number))
            .WindowInto(sessions ? WindowingSpec.Sessions(10) : WindowingSpec.Global)
            .GroupByKey();
        var tallies = groups.FlatMap(group => new[] { Tally(group.Values), Tally(group.Values) }).Collect();

        await RunAsync();

        Assert.Equal([TallyOfAll, TallyOfAll], tallies.Values);
    }

    [SkippableTheory]
    [InlineData("a Reshuffle")]
    [InlineData("state")]
    [InlineData("stable input")]
    [InlineData("a side input made from the same groups")]
    public async Task One_group_reaches_a_later_stage_that_has(string fusionBreak)
    {
        var groups = GroupAllRecordsUnderOneKey();
        var tally = new DoFn<(string Key, IEnumerable<byte[]> Values), (long, long)>((group, context) => context.Emit(Tally(group.Values)));
        var tallies = fusionBreak switch
        {
            "a Reshuffle" => groups.Reshuffle().ParDo("Tally", tally),
            "state" => groups.ParDo("Tally", tally with { State = [new BagCell<long>("unused")] }),
            "stable input" => groups.ParDo("Tally", tally with { StableInput = true }),
            _ => groups.ParDo("Tally", tally with { Sides = [groups.Map(group => group.Key).AsIterable()] }),
        };
        var collected = tallies.Collect();

        await RunAsync();

        Assert.Equal([TallyOfAll], collected.Values);
    }

    [SkippableFact]
    public async Task One_group_waits_for_a_side_input_across_a_resume_and_its_file_goes_afterwards()
    {
        // The first job runs until the pushed-back group is in both of the checkpoints that are kept.
        using var checkpoints = new TempFolder();
        var (waitingPipeline, _) = TallyAfterSideInput(checkpoints.Path, sideInputIsReady: false);
        var waitingJob = await Client.SubmitAsync(waitingPipeline);
        await waitingJob.UntilAsync(() => HasFile("checkpoint-*") && HasFile("*.group") && HasFile("*.parked"));
        var checkpointWhenPushedBack = NewestCheckpointNumber(checkpoints.Path);
        await waitingJob.UntilAsync(() => NewestCheckpointNumber(checkpoints.Path) > checkpointWhenPushedBack + 1);
        await waitingJob.CancelAsync();
        await waitingJob.WaitAsync();

        var (readyPipeline, tallies) = TallyAfterSideInput(checkpoints.Path, sideInputIsReady: true);
        var resumedJob = await Client.SubmitAsync(readyPipeline);
        await resumedJob.UntilAsync(() => tallies.Values.Count > 0 && !HasFile("*.group"));
        await resumedJob.CancelAsync();
        await resumedJob.WaitAsync();

        Assert.Equal([TallyOfAll], tallies.Values);

        bool HasFile(string pattern) => Directory.GetFiles(checkpoints.Path, pattern).Length > 0;
    }

    [SkippableFact]
    public async Task A_group_that_has_to_be_one_element_fails_with_the_limit_that_it_exceeds()
    {
        var groups = GroupAllRecordsUnderOneKey().AsIterable();
        Pipeline.Impulse().ParDo<long>("Read", (_, context) => context.Emit(context.Read(groups).Count()), groups);

        var job = await SubmitAsync();

        Assert.Contains("--max-element-size", await job.FailsAsync());
    }

    [SkippableFact]
    public async Task Many_groups()
    {
        // With one key group, one task has to sort it all.
        Pipeline.Options["key_groups"] = 1;
        var groups = Pipeline.Range(RecordCount).Map(number => (number % 5000, CreateRecord(number))).GroupByKey();
        var tallies = groups.Map(group => Tally(group.Values)).Collect();

        var job = await RunAsync();

        await AssertSpilledAsync(job);
        Assert.Equal(5000, tallies.Values.Count);
        Assert.Equal(TallyOfAll.Count, tallies.Values.Sum(tally => tally.Count));
        Assert.Equal(TallyOfAll.Sum, tallies.Values.Sum(tally => tally.Sum));
    }

    [SkippableFact]
    public async Task Side_inputs()
    {
        var records = Pipeline.Range(RecordCount).Map(number => (Number: number, Record: CreateRecord(number)));
        var all = records.AsIterable();
        var byNumber = records.AsMultimap();
        var scanned = Pipeline.Impulse()
            .ParDo<(long, long)>("Scan", (_, context) => context.Emit(Tally(context.Read(all).Select(pair => pair.Record))), all)
            .Collect();
        var found = Pipeline.Create(0, 4321, RecordCount - 1, RecordCount)
            .ParDo<(long, long)>("Find", (number, context) => context.Emit(Tally(context.Read(byNumber, number))), byNumber)
            .Collect();

        await RunAsync();

        // The last number that is looked up has no record.
        Assert.Equal([TallyOfAll], scanned.Values);
        Assert.Equal([(0, 0), (1, 0), (1, 4321), (1, RecordCount - 1)], found.Sorted);
    }

    [SkippableFact]
    public async Task The_output_of_one_element()
    {
        var records = Pipeline.Impulse().FlatMap(_ => Numbers.Below(RecordCount).Select(CreateRecord)).Reshuffle();
        var sum = records.Map(record => (0L, NumberOf(record))).SumPerKey().Collect();

        await RunAsync();

        Assert.Equal([(0, TallyOfAll.Sum)], sum.Values);
    }

    [SkippableFact]
    public async Task One_element()
    {
        var huge = new byte[3 * SharedServer.MemoryLimit];
        new Random(1).NextBytes(huge);
        var groups = Pipeline.Impulse().Map(_ => ("k", huge)).GroupByKey();
        var isIntact = groups.Map(group => group.Values.Single().AsSpan().SequenceEqual(huge)).Collect();

        await RunAsync();

        Assert.Equal([true], isIntact.Values);
    }

    [SkippableFact]
    public async Task The_state_of_one_key()
    {
        // Each append is a request to the runner, so one value holds several records.
        const int RecordsPerValue = 32;
        var bag = new BagCell<byte[]>("bag");
        var appendRecords = new DoFn<(string, long Index), (long, long)>((pair, context) =>
        {
            var numbers = Numbers.Below(RecordsPerValue).Select(offset => (pair.Index * RecordsPerValue) + offset);
            context.Add(bag, [.. numbers.SelectMany(CreateRecord)]);
        })
        {
            State = [bag],
            OnWindowExpiration = context => context.Emit(Tally(context.Read(bag).SelectMany(value => value.Chunk(RecordBytes)))),
        };
        var tallies = Pipeline.Range(RecordCount / RecordsPerValue).Map(index => ("k", index)).ParDo("Hoard", appendRecords).Collect();

        var job = await RunAsync();

        await AssertSpilledAsync(job);
        Assert.Equal([TallyOfAll], tallies.Values);
    }

    private static byte[] CreateRecord(long number)
    {
        var record = new byte[RecordBytes];
        Random.Shared.NextBytes(record);
        BitConverter.TryWriteBytes(record, number);
        return record;
    }

    private static long NumberOf(byte[] record) => BitConverter.ToInt64(record);

    /// <summary>Counts the records and sums their numbers, in one pass.</summary>
    private static (long Count, long Sum) Tally(IEnumerable<byte[]> records)
    {
        long count = 0;
        long sum = 0;
        foreach (var record in records)
        {
            count++;
            sum += NumberOf(record);
        }

        return (count, sum);
    }

    /// <summary>A stream with one group of all the records, whose reader has a side input.</summary>
    private static (ScriptedPipeline Pipeline, Collected<(long, long)> Tallies) TallyAfterSideInput(string folder, bool sideInputIsReady)
    {
        var pipeline = new ScriptedPipeline { Options = { ["checkpoint_dir"] = folder } };
        var side = pipeline.Ticks(tick => sideInputIsReady && tick < 1, "Side").WindowInto(WindowingSpec.Fixed(1)).AsIterable();
        var groups = pipeline.Ticks(tick => tick < 1)
            .FlatMap(_ => Numbers.Below(RecordCount).Select(number => ("hot", CreateRecord(number))))
            .WindowInto(WindowingSpec.Fixed(1))
            .GroupByKey();
        var tallies = groups.ParDo<(long, long)>("Tally", (group, context) => context.Emit(Tally(group.Values)), side).Collect();
        return (pipeline, tallies);
    }

    private static long NewestCheckpointNumber(string folder)
    {
        const int NumberDigits = 12;
        var manifests = Directory.GetFiles(folder, "checkpoint-*");
        return manifests.Select(path => long.Parse(path[^NumberDigits..], CultureInfo.InvariantCulture)).DefaultIfEmpty().Max();
    }

    private PCollection<(string Key, IEnumerable<byte[]> Values)> GroupAllRecordsUnderOneKey() =>
        Pipeline.Range(RecordCount).Map(number => ("hot", CreateRecord(number))).GroupByKey();

    /// <summary>Whatever did not fit in the memory limit must have gone to disk.</summary>
    private async Task AssertSpilledAsync(SubmittedJob job)
    {
        using var http = new HttpClient();
        var details = await http.GetFromJsonAsync<JsonNode>(new Uri(Server.Ui, $"api/v1/jobs/{job.Id}"));
        var spilledBytes = details!["stages"]!.AsArray().Sum(stage => (long)stage!["spilledBytes"]!);
        Assert.InRange(spilledBytes, (RecordCount * RecordBytes) - SharedServer.MemoryLimit, long.MaxValue);
    }
}
