using System.Globalization;
using JobServer.Model;
using JobServer.Model.Coders;

namespace JobServer.Benchmarks;

/// <summary>
/// Makes the input of the shuffle benchmarks: encoded KV&lt;bytes, bytes&gt; elements in the global window, the same in every run.
/// </summary>
internal static class Records
{
    public const int ValueBytes = 90;

    private const int KeyBytes = 10;
    private const int MeanRecordsPerKey = 4;

    /// <returns>Chunks of whole elements.</returns>
    public static List<byte[]> Make(int count, int perChunk)
    {
        var random = new Random(1);
        var chunks = new List<byte[]>();
        using var chunk = new ByteBuffer();
        while (chunks.Count < count / perChunk)
        {
            chunk.Clear();
            for (var i = 0; i < perChunk; i++)
            {
                WriteRecord(chunk, key: random.Next(count / MeanRecordsPerKey), random);
            }

            chunks.Add(chunk.ToArray());
        }

        return chunks;
    }

    private static void WriteRecord(ByteBuffer chunk, int key, Random random)
    {
        ElementCoder.WriteHeader(chunk, EventTime.Min, [], Pane.NoFiring);
        chunk.WriteVarint(KeyBytes);
        key.TryFormat(chunk.Extend(KeyBytes), out _, "D10", CultureInfo.InvariantCulture);
        chunk.WriteVarint(ValueBytes);
        random.NextBytes(chunk.Extend(ValueBytes));
    }
}
