using System.Buffers;

namespace JobServer.Model;

/// <summary>
/// The process's pool of byte arrays. Small ones come from <see cref="ArrayPool{T}.Shared"/>, and large ones from
/// <see cref="Large"/>. Any thread may call it.
/// </summary>
public static class BufferPool
{
    private const int MaxSmallLength = 64 << 10;

    public static LargeArrayPool Large { get; } = new();

    /// <summary>Returns an array that is not cleared, and that may be longer than was asked for.</summary>
    public static byte[] Rent(int length) => length > MaxSmallLength ? Large.Rent(length) : ArrayPool<byte>.Shared.Rent(length);

    public static void Return(byte[] array)
    {
        if (array.Length > MaxSmallLength)
        {
            Large.Return(array);
        }
        else
        {
            ArrayPool<byte>.Shared.Return(array);
        }
    }
}
