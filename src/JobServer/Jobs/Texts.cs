namespace JobServer.Jobs;

internal static class Texts
{
    /// <summary>Cuts out the middle: a stack trace has its cause at one end or the other, by language.</summary>
    public static string Shorten(string text, int maxLength)
    {
        if (text.Length <= maxLength)
        {
            return text;
        }

        var (head, tail) = (maxLength / 2, text.Length - (maxLength / 2));
        head -= char.IsLowSurrogate(text[head]) ? 1 : 0;
        tail += char.IsLowSurrogate(text[tail]) ? 1 : 0;
        return $"{text[..head]} [... {tail - head} characters left out ...] {text[tail..]}";
    }
}
