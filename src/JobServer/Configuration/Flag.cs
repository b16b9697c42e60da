namespace JobServer.Configuration;

/// <summary>One row of <see cref="Flags"/>, whatever the type of its value.</summary>
/// <param name="Name">Without its dashes.</param>
/// <param name="ValueName">What help shows in place of the value.</param>
/// <param name="Default">As a user would type it; or null if there is none, or it depends on the machine.</param>
internal abstract record Flag(string Name, string ValueName, string? Default, string Description)
{
    /// <summary>The environment variable that sets the flag when the command line does not.</summary>
    public string Variable => "BEAM_JOB_SERVER_" + Name.ToUpperInvariant().Replace('-', '_');

    /// <summary>Whether it may be given with no value, which means true.</summary>
    public bool IsSwitch => ValueName == "BOOL";

    /// <param name="texts">One for each time the flag was given.</param>
    /// <exception cref="FormatException">With what the flag takes, as in "a port from 0 to 65535".</exception>
    public abstract object? Parse(IReadOnlyList<string> texts);

    public sealed override string ToString() => "--" + Name;
}

/// <summary>A flag whose value is a <typeparamref name="T"/>, so that <see cref="ServerSettings.Get"/> needs no cast.</summary>
internal sealed record Flag<T>(
    string Name, string ValueName, string? Default, string Description, Func<IReadOnlyList<string>, T> Reader)
    : Flag(Name, ValueName, Default, Description)
{
    public override object? Parse(IReadOnlyList<string> texts) => Reader(texts);
}
