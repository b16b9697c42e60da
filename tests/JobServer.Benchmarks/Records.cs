using JobServer.Model;
using JobServer.Model.Coders;

namespace JobServer.Benchmarks;

internal static class Records
{
    /// <summary>KV&lt;bytes, bytes&gt; elements of 10 and 90 random bytes in the global window, four to a key on average, in chunks.</summary>
    public static List<byte[]> Make(int count, int perChunk)
    {
        var random = new Random(1);
        using var chunk = new ByteBuffer();
        return [.. Enumerable.Range(0, count / perChunk).Select(_ =>
        {
            chunk.Clear();
            for (var i = 0; i < perChunk; i++)
            {
                ElementCoder.WriteHeader(chunk, EventTime.Min, [], Pane.NoFiring);
                chunk.WriteVarint(10);
                random.Next(count / 4).TryFormat(chunk.Extend(10), out var _, "D10", null);
                chunk.WriteVarint(90);
                random.NextBytes(chunk.Extend(90));
            }

            return chunk.ToArray();
        })];
    }
}
