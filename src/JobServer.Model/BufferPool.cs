using System.Buffers;

namespace JobServer.Model;

/// <summary>The one source of large byte arrays.</summary>
public static class BufferPool
{
    public static byte[] Rent(int length) => ArrayPool<byte>.Shared.Rent(length);

    public static void Return(byte[] array) => ArrayPool<byte>.Shared.Return(array);
}
