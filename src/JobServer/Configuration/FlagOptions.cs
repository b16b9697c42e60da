using System.CommandLine;
using System.Text.Json;

namespace JobServer.Configuration;

/// <summary>
/// Connects the table in <see cref="Flags"/> to System.CommandLine: it puts the flags on a command as options, and reads them back
/// as <see cref="ServerSettings"/>. Every value stays text until then, so that the environment's values get the same checks.
/// </summary>
internal sealed class FlagOptions
{
    private readonly Command _command;
    private readonly Dictionary<string, Option<string[]>> _options = [];

    public FlagOptions(Command command)
    {
        _command = command;

        // Read reports these itself, with a guess at what was meant, and without repeating a value that may be a secret.
        command.TreatUnmatchedTokensAsErrors = false;
        foreach (var flag in Flags.All)
        {
            var option = new Option<string[]>(flag.ToString())
            {
                HelpName = flag.ValueName,
                Description = flag.Default is null ? flag.Description : $"{flag.Description} [default: {flag.Default}]",
                Arity = ArgumentArity.OneOrMore,
            };
            _options[flag.Name] = option;
            command.Options.Add(option);
        }
    }

    /// <summary>A value may start with <c>@</c> without naming a response file, and <c>-job-port</c> is not a run of letters.</summary>
    public static ParserConfiguration ParserSettings => new() { ResponseFileTokenReplacer = null, EnablePosixBundling = false };

    /// <summary>
    /// Rewrites each of the server's flags as <c>--kebab-case=value</c>, and leaves all other arguments alone. System.CommandLine
    /// then does the parsing.
    /// </summary>
    /// <remarks>
    /// This step exists so that command lines written for Beam's Java job server work unchanged:
    /// <list type="bullet">
    /// <item>Beam spells one flag in several ways. The Java job server has <c>--job-port</c>, Python's option for starting that server
    /// is <c>--job_port</c>, and Java's pipeline options are in camel case. As aliases, all three would be listed in the help.</item>
    /// <item>The Java job server takes <c>--clean-artifacts-per-job false</c>, while the bare flag must mean true.</item>
    /// <item>A value that stands apart, as in <c>--queue jobs</c>, would be taken for the subcommand of that name.</item>
    /// </list>
    /// The Java flags are in JobServerDriver.java, in
    /// https://github.com/apache/beam/blob/master/runners/java-job-service/src/main/java/org/apache/beam/runners/jobsubmission/.
    /// </remarks>
    public static string[] NormalizeSpellings(IReadOnlyList<string> args)
    {
        var remaining = new Queue<string>(args);
        var normalized = new List<string>();
        while (remaining.TryDequeue(out var argument))
        {
            if (FindFlag(argument) is not { } flag)
            {
                normalized.Add(argument);
                continue;
            }

            var value = TakeValue(flag, argument, remaining);
            if (value is null)
            {
                // System.CommandLine reports the missing value.
                normalized.Add(flag.ToString());
            }
            else if (value.Length == 0)
            {
                // System.CommandLine would read "--flag=" as a flag with no value.
                normalized.Add(flag.ToString());
                normalized.Add("");
            }
            else
            {
                normalized.Add($"{flag}={value}");
            }
        }

        return [.. normalized];
    }

    /// <exception cref="StartupException">A flag is unknown, or a value is bad.</exception>
    public ServerSettings Read(ParseResult parsed, Func<string, string?> environment)
    {
        if (parsed.UnmatchedTokens.Count > 0)
        {
            throw StartupException.Usage(DescribeUnmatched(parsed.UnmatchedTokens));
        }

        return new ServerSettings(flag => parsed.GetValue(_options[flag.Name]) ?? [], environment);
    }

    /// <summary>Finds a flag's value, after its equals sign or in the next argument, which it then removes from the queue.</summary>
    /// <returns>Null if the value is missing.</returns>
    private static string? TakeValue(Flag flag, string argument, Queue<string> remaining)
    {
        if (argument.Split('=', 2) is [_, var attachedValue])
        {
            return attachedValue;
        }

        if (!remaining.TryPeek(out var next))
        {
            return flag.IsSwitch ? "true" : null;
        }

        if (flag.IsSwitch && next.StartsWith('-'))
        {
            return "true";
        }

        // Any other word with a dash is a value, as in "--ui-port -1" and "--docker-run-option --gpus=all".
        return FindFlag(next) is null ? remaining.Dequeue() : null;
    }

    private static Flag? FindFlag(string argument)
    {
        if (!argument.StartsWith("--", StringComparison.Ordinal))
        {
            return null;
        }

        var name = KebabCase(WithoutValue(argument));
        return Flags.All.FirstOrDefault(flag => flag.Name == name);
    }

    private static string WithoutValue(string argument) => argument.Split('=')[0];

    private static string KebabCase(string word) => JsonNamingPolicy.KebabCaseLower.ConvertName(word.TrimStart('-').Replace('_', '-'));

    private static string? NearestFlag(string word)
    {
        string[] names = [.. Flags.All.Select(flag => flag.Name), "help", "version"];
        return Spelling.Nearest(KebabCase(word), names) is { } name ? "--" + name : null;
    }

    private static string Suggest(string? guess) => guess is null ? "See --help." : $"Did you mean {guess}?";

    private string DescribeUnmatched(IReadOnlyList<string> tokens)
    {
        var problems = new List<string>();
        var followsFlag = false;
        foreach (var token in tokens)
        {
            var word = WithoutValue(token);
            var isFlag = token.StartsWith('-');

            // A word after an unknown flag is left out, because it is most likely that flag's value, and may be a secret.
            if (isFlag)
            {
                problems.Add($"There is no flag {word}. {Suggest(NearestFlag(word))}");
            }
            else if (!followsFlag)
            {
                problems.Add($"There is no command {word}. {Suggest(NearestCommand(word) ?? NearestFlag(word))}");
            }

            followsFlag = isFlag;
        }

        return string.Join('\n', problems);
    }

    private string? NearestCommand(string word)
    {
        var names = _command.Subcommands.Where(command => !command.Hidden).Select(command => command.Name);
        return Spelling.Nearest(word, names);
    }
}
