using System.Runtime.CompilerServices;
using System.Runtime.InteropServices;
using System.Runtime.Intrinsics.X86;

namespace JobServer.Shuffle;

internal static class Prefetch
{
    public const int LineBytes = 64;

    /// <summary>Starts loading a cache line, and does not wait for it. It is only a hint, so an address that goes stale does no harm.</summary>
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
            // Nothing depends on this load, so several can still be under way at once.
            Volatile.Read(in Unsafe.As<T, byte>(ref Unsafe.AsRef(in item)));
        }
    }

    /// <summary>Starts loading the two lines that will be written after these bytes, whoever owns them.</summary>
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
