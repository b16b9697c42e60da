namespace JobServer.Jobs;

/// <summary>Bounds the length of text that comes from users, before it is stored, logged or shown.</summary>
internal static class LongText
{
    /// <summary>
    /// Keeps about <paramref name="maxLength"/> characters, and says how many were left out. It cuts out the middle, because a stack
    /// trace has its cause at the start in Java and Go, and at the end in Python.
    /// </summary>
    public static string Shorten(string text, int maxLength)
    {
        if (text.Length <= maxLength)
        {
            return text;
        }

        var headEnd = maxLength / 2;
        var tailStart = text.Length - (maxLength / 2);

        // Half a surrogate pair is not valid text, so a pair that would be cut is left out whole.
        if (char.IsLowSurrogate(text[headEnd]))
        {
            headEnd--;
        }

        if (char.IsLowSurrogate(text[tailStart]))
        {
            tailStart++;
        }

        return $"{text[..headEnd]} [... {tailStart - headEnd} characters left out ...] {text[tailStart..]}";
    }
}
