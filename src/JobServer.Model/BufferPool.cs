using System.Buffers;

namespace JobServer.Model;

/// <summary>The one source of byte arrays that are used again. They are not cleared, and may be longer than was asked for.</summary>
public static class BufferPool
{
    public static LargeArrayPool Large { get; } = new();

    public static byte[] Rent(int length) => length > LargeArrayPool.MaxSmall ? Large.Rent(length) : ArrayPool<byte>.Shared.Rent(length);

    public static void Return(byte[] array)
    {
        if (array.Length > LargeArrayPool.MaxSmall)
        {
            Large.Return(array);
        }
        else
        {
            ArrayPool<byte>.Shared.Return(array);
        }
    }
}
