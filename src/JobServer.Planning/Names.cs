namespace JobServer.Planning;

/// <summary>Puts the pipeline's names, which may be of any length, into problems and into the names that the planner makes.</summary>
internal static class Names
{
    private const int MaxQuotedLength = 300;
    private const int MaxParentLength = 1000;
    private const string Ellipsis = "…";

    /// <summary>Cuts text that is too long and ends it with an ellipsis. The cut is never inside a surrogate pair.</summary>
    public static string Shorten(string text, int maxLength)
    {
        if (text.Length <= maxLength)
        {
            return text;
        }

        var keptLength = maxLength - Ellipsis.Length;
        if (char.IsHighSurrogate(text[keptLength - 1]))
        {
            keptLength--;
        }

        return text[..keptLength] + Ellipsis;
    }

    public static string Quote(string text) => $"'{Shorten(text, MaxQuotedLength)}'";

    /// <summary>
    /// Names something that the planner adds under a transform. One transform may get thousands of these, so a huge name is cut.
    /// </summary>
    public static string Child(string parent, string child) => $"{Shorten(parent, MaxParentLength)}/{child}";
}
