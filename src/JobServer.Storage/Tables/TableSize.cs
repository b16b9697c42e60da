using System.Numerics;

namespace JobServer.Storage.Tables;

/// <summary>
/// How much a <see cref="Table"/> holds that a read can see, which leaves out tombstones and the entries that newer ones hide.
/// </summary>
/// <param name="Bytes">Exactly what those entries take in the pages of a run.</param>
internal readonly record struct TableSize(long Entries, long Bytes)
{
    private const int BitsPerVarintByte = 7;

    public TableSize With(int keyLength, int valueLength) => new(Entries + 1, Bytes + EntryBytes(keyLength, valueLength));

    public TableSize Without(int keyLength, int valueLength) => new(Entries - 1, Bytes - EntryBytes(keyLength, valueLength));

    private static long EntryBytes(int keyLength, int valueLength) =>
        VarintBytes(keyLength) + keyLength + VarintBytes(valueLength + 1L) + valueLength;

    private static long VarintBytes(long value) => (BitOperations.Log2((ulong)value) / BitsPerVarintByte) + 1;
}
