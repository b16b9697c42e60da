using System.Runtime.CompilerServices;
using System.Runtime.InteropServices;
using System.Runtime.Intrinsics.X86;

namespace JobServer.Shuffle;

/// <summary>
/// Asks the processor to load memory into its cache before it is needed. Writing to many buckets and reading in sorted order both touch
/// memory in patterns that it cannot predict. A prefetch is only a hint and never faults, so nothing needs to be pinned.
/// </summary>
internal static class Prefetch
{
    public const int LineBytes = 64;

    /// <summary>Starts loading the cache line that holds <paramref name="item"/>, and does not wait for it.</summary>
    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public static unsafe void Line<T>(ref readonly T item)
        where T : unmanaged
    {
        if (Sse.IsSupported)
        {
            Sse.Prefetch0(Unsafe.AsPointer(in item));
        }
        else
        {
            // Other processors get an ordinary read. Nothing waits for its result, so several can still be under way at once.
            Volatile.Read(in Unsafe.As<T, byte>(ref Unsafe.AsRef(in item)));
        }
    }

    /// <summary>Starts loading the two cache lines after the one in which these bytes end. They may lie outside the array.</summary>
    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public static unsafe void After(ReadOnlySpan<byte> written)
    {
        if (Sse.IsSupported)
        {
            var end = (byte*)Unsafe.AsPointer(in MemoryMarshal.GetReference(written)) + written.Length;
            Sse.Prefetch0(end + LineBytes);
            Sse.Prefetch0(end + (2 * LineBytes));
        }
    }
}
