using System.CommandLine;
using System.Text.Json;

namespace JobServer.Configuration;

/// <summary>Puts the server's flags on a command, and reads them back.</summary>
internal sealed class FlagOptions
{
    private readonly Command _command;
    private readonly Dictionary<string, Option<string[]>> _options = [];

    public FlagOptions(Command command)
    {
        _command = command;
        command.TreatUnmatchedTokensAsErrors = false;
        foreach (var flag in Flags.All)
        {
            command.Options.Add(_options[flag.Name] = new Option<string[]>(flag.ToString())
            {
                HelpName = flag.ValueName,
                Description = flag.Default is null ? flag.Description : $"{flag.Description} [default: {flag.Default}]",
                Arity = ArgumentArity.OneOrMore,
            });
        }
    }

    public static ParserConfiguration Parser => new() { ResponseFileTokenReplacer = null, EnablePosixBundling = false };

    /// <summary>Spells each of the server's flags one way, with its value apart: <c>--job_port=1</c> and <c>--jobPort 1</c> become <c>--job-port 1</c>.</summary>
    public static string[] Normalize(IReadOnlyList<string> args)
    {
        var result = new List<string>();
        for (var i = 0; i < args.Count; i++)
        {
            var parts = args[i].Split('=', 2);
            if (Find(parts[0]) is not { } flag)
            {
                result.Add(args[i]);
                continue;
            }

            var next = i + 1 < args.Count ? args[i + 1] : null;
            var value = parts.Length == 2 ? parts[1]
                : flag.IsSwitch && (next is null || next.StartsWith('-')) ? "true"
                : next is null || Find(next.Split('=')[0]) is not null ? null
                : args[++i];

            // Joined again, so that a value such as "jobs" is not taken for a command.
            result.AddRange(value switch { null => [flag.ToString()], "" => [flag.ToString(), ""], _ => [$"{flag}={value}"] });
        }

        return [.. result];
    }

    /// <exception cref="StartupException">A flag is unknown, or a value is bad.</exception>
    public ServerSettings Read(ParseResult parsed, Func<string, string?> environment)
    {
        var unknown = parsed.UnmatchedTokens;
        if (unknown.Count > 0)
        {
            // A word after an unknown flag is most likely its value, and may be a secret.
            var problems = unknown.Where((token, i) => token.StartsWith('-') || i == 0 || !unknown[i - 1].StartsWith('-')).Select(Unknown);
            throw new StartupException(string.Join('\n', problems)) { IsUsage = true };
        }

        return new ServerSettings(flag => parsed.GetValue(_options[flag.Name]) ?? [], environment);
    }

    private static string Canonical(string token) =>
        JsonNamingPolicy.KebabCaseLower.ConvertName(token.TrimStart('-').Replace('_', '-'));

    private static Flag? Find(string token) =>
        token.StartsWith("--", StringComparison.Ordinal) && Canonical(token) is var name ? Flags.All.FirstOrDefault(flag => flag.Name == name) : null;

    private string Unknown(string token)
    {
        var word = token.Split('=')[0];
        var flag = Spelling.Nearest(Canonical(word), Flags.All.Select(flag => flag.Name).Append("help").Append("version")) is { } name ? "--" + name : null;
        var guess = word.StartsWith('-') ? flag : Spelling.Nearest(word, _command.Subcommands.Where(sub => !sub.Hidden).Select(sub => sub.Name)) ?? flag;
        return $"There is no {(word.StartsWith('-') ? "flag" : "command")} {word}. " + (guess is null ? "See --help." : $"Did you mean {guess}?");
    }
}
