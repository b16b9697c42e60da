using JobServer.Testing.Sdk;

namespace JobServer.Tests.EndToEnd;

[Collection(nameof(OnEmbedded))]
public sealed class LargeDataOnEmbedded(EmbeddedServer server) : LargeDataTests(server);

[Collection(nameof(OnSpark))]
public sealed class LargeDataOnSpark(SparkServer server) : LargeDataTests(server);

/// <summary>Each test moves five times the server's memory limit, in records that do not compress and that carry their number.</summary>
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

    [SkippableFact]
    public async Task Many_groups()
    {
        var tallies = Pipeline.Range(Records).Map(n => (n % 5000, Record(n))).GroupByKey().Map(group => Tally(group.Values)).Collect();
        await RunAsync();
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
        await RunAsync();
        Assert.Equal([Whole], tally.Values);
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
