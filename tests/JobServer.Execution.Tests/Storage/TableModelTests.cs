using CsCheck;
using JobServer.Model;
using JobServer.Storage.Tables;
using JobServer.Testing;

namespace JobServer.Execution.Tests.Storage;

/// <summary>Applies random operations to a table and to a sorted dictionary, which must always agree, in bounded space.</summary>
public sealed class TableModelTests : IDisposable
{
    private readonly TableRig _rig = new();

    private enum Verb
    {
        Put,
        Get,
        Delete,
        DeleteAll,
        Scan,
        SaveAndReopen,
    }

    [Theory]
    [InlineData(1 << 30)]
    [InlineData(3_000)]
    public void A_table_is_a_sorted_map_through_spills_saves_and_compactions(int memory)
    {
        // Keys are made of only six different bytes, so that they repeat and share prefixes. A few values are larger than a page.
        var keys = Gen.Int[0, 5].Select(digit => (byte)(digit * 51)).Array[2, 4];
        var valueLengths = Gen.Frequency<int>((19, Gen.Int[0, 8]), (1, Gen.Const(5_000)));
        var verbs = Gen.Frequency(
            (110, Verb.Put), (40, Verb.Get), (40, Verb.Delete), (2, Verb.DeleteAll), (8, Verb.Scan), (4, Verb.SaveAndReopen));
        var operations = Gen.Select(
            verbs, keys, Gen.Byte, valueLengths, (verb, key, fill, length) => new Operation(verb, key, fill, length));

        Gen.OneOf(operations.Array[0, 20], operations.Array[0, 4_000]).Holds(20, sequence => CompareWithSortedMap(sequence, memory));
    }

    public void Dispose() => _rig.Dispose();

    /// <summary>Takes operations from the queue and applies them, up to the next save or the end.</summary>
    private static void ApplyUntilSave(Queue<Operation> operations, Table table, SortedDictionary<byte[], byte[]> model)
    {
        while (operations.TryDequeue(out var operation))
        {
            var key = operation.Key;
            switch (operation.Verb)
            {
                case Verb.Put:
                    model[key] = [.. Enumerable.Repeat(operation.Fill, operation.Length)];
                    table.Put(key, model[key]);
                    break;
                case Verb.Delete:
                    table.Delete(key);
                    model.Remove(key);
                    break;
                case Verb.DeleteAll:
                    table.DeleteAll(key);
                    foreach (var deleted in model.Keys.Where(other => other.AsSpan().StartsWith(key)).ToList())
                    {
                        model.Remove(deleted);
                    }

                    break;
                case Verb.Scan:
                    var expected = model.Keys.Where(other => other[0] == key[0] && BytesComparer.Instance.Compare(other, key) >= 0);
                    Assert.Equal(expected, TableRig.Keys(table, key, prefixLength: 1));
                    break;
                case Verb.Get:
                    Assert.Equal(model.GetValueOrDefault(key), table.Get(key));
                    break;
                case Verb.SaveAndReopen:
                    return;
            }
        }
    }

    private static void AssertSpaceIsBounded(IReadOnlyList<SortedRun> runs, SortedDictionary<byte[], byte[]> model)
    {
        // A key's length takes one byte here, and a value's takes two if the value is long.
        var liveBytes = model.Sum(entry => 1L + entry.Key.Length + (entry.Value.Length < 127 ? 1 : 2) + entry.Value.Length);
        var recorded = runs.Count == 0 ? default(TableSize) : runs[^1].TableSize;
        Assert.Equal(new TableSize(model.Count, liveBytes), recorded);
        Assert.InRange(runs.Sum(run => run.PageBytes), liveBytes, 2 * liveBytes);
        Assert.InRange(runs.Sum(run => run.Length), liveBytes, (3 * liveBytes) + (64 * runs.Count));
    }

    private void CompareWithSortedMap(Operation[] operations, int memory)
    {
        var model = new SortedDictionary<byte[], byte[]>(BytesComparer.Instance);
        var remaining = new Queue<Operation>(operations);
        IReadOnlyList<SortedRun> runs = [];
        while (remaining.Count > 0)
        {
            using var tables = _rig.NewTableSet(memory);
            var table = tables.Open(runs.Select(run => SortedRun.Open(_rig.File, run.Offset, run.Length)));
            ApplyUntilSave(remaining, table, model);

            runs = table.Save(_rig.File);
            Assert.All(runs, run => Assert.Same(_rig.File, run.File));
            AssertSpaceIsBounded(runs, model);
        }

        Assert.Equal(model.Keys, TableRig.Keys(new Table(runs)));
    }

    /// <summary>The value that it puts is the byte <paramref name="Fill"/>, repeated <paramref name="Length"/> times.</summary>
    private sealed record Operation(Verb Verb, byte[] Key, byte Fill, int Length)
    {
        public override string ToString()
        {
            var text = $"{Verb} {Convert.ToHexString(Key)}";
            return Verb == Verb.Put ? $"{text} = {Length} x {Fill}" : text;
        }
    }
}
