namespace JobServer.Tests.EndToEnd;

/// <summary>The usual input and expected output of the end-to-end tests.</summary>
internal static class Numbers
{
    /// <summary>The numbers from 0 to <paramref name="count"/> - 1.</summary>
    public static long[] Below(long count) => [.. Enumerable.Range(0, (int)count).Select(number => (long)number)];
}
