using System.CommandLine;
using System.CommandLine.Parsing;
using JobServer.Configuration;
using JobServer.Web;

namespace JobServer.Commands;

/// <summary>Declares the subcommands for operators, and their flags.</summary>
internal sealed class ClientCommands(Terminal terminal, Func<string, string?> environment)
{
    private const string JobHelp = "The job's id, the start of it, or its name.";

    private readonly Option<bool> _json = new("--json") { Description = "Print JSON, one value a line." };

    public IEnumerable<Command> All() =>
    [
        Client(new("jobs", "Lists a server's jobs, newest first."), (commands, _) => commands.ListAsync()),
        ForJob(new("status", "Shows a job's state, stages, watermarks and error."), (commands, job, _) => commands.StatusAsync(job)),
        ForJob(new("watch", "Shows a job's progress until it ends. Exits with 0 if it succeeds."), (commands, job, _) => commands.WatchAsync(job)),
        Logs(),
        Stop(new("cancel", "Stops a job at once.")),
        Stop(new("drain", "Stops a job's sources, and lets it finish what it has read.")),
        Doctor(),
        Client(
            new("health", "Exits with 0 if the server is serving."),
            (commands, _) => commands.HealthAsync(),
            (command, connection) => connection.Add(command, Flags.JobPort, "The port to ask when the UI port is -1.")),
    ];

    // Only a flag's name is repeated, since a stray value may be a secret.
    private static StartupException Unexpected(string token) =>
        new(token.StartsWith('-') ? $"There is no flag {Terminal.OneLine(token.Split('=')[0])}. See --help." : "There are too many arguments. See --help.") { IsUsage = true };

    private Command Logs()
    {
        var follow = new Option<bool>("--follow", "-f") { Description = "Go on printing until the job ends." };
        var tail = new Option<int?>("--tail", "-n") { HelpName = "N", Description = "Begin with the last N lines." };
        var level = new Option<string>("--level") { Description = "Leave out lines below this level." }.AcceptOnlyFromAmong(LogSearch.Levels);
        var search = new Option<string>("--search") { HelpName = "TEXT", Description = "Only lines with this text, in any case." };
        return ForJob(new("logs", "Prints a job's messages.") { follow, tail, level, search }, (commands, job, parsed) =>
            parsed.GetValue(tail) is < 0 or > LogSearch.MaxLimit
                ? throw new StartupException($"--tail takes a whole number from 0 to {LogSearch.MaxLimit}.") { IsUsage = true }
                : commands.LogsAsync(job, new(parsed.GetValue(follow), parsed.GetValue(tail), parsed.GetValue(level) ?? "", parsed.GetValue(search) ?? "")));
    }

    private Command Stop(Command command)
    {
        var wait = new Option<bool>("--wait") { Description = "Return when the job has ended." };
        command.Options.Add(wait);
        return ForJob(command, (commands, job, parsed) => commands.StopAsync(job!, command.Name, parsed.GetValue(wait)), required: true);
    }

    private Command Doctor()
    {
        var command = new Command("doctor", "Checks Spark, Java, Docker, ports and folders for a server with these flags.") { _json };
        var flags = new FlagOptions(command);
        return Act(command, async parsed => (await new Doctor(flags.Read(parsed, environment), environment).ExamineAsync()).Print(terminal, parsed.GetValue(_json)));
    }

    private Command ForJob(Command command, Func<JobCommands, string?, ParseResult, Task<int>> run, bool required = false)
    {
        var job = new Argument<string?>("job")
        {
            Description = required ? JobHelp : JobHelp + " By default the newest job.",
            Arity = required ? ArgumentArity.ExactlyOne : ArgumentArity.ZeroOrOne,
        };
        command.Arguments.Add(job);
        return Client(command, (commands, parsed) => parsed.GetValue(job) is ['-', '-', ..] flag
            ? throw Unexpected(flag)
            : run(commands, parsed.GetValue(job), parsed));
    }

    private Command Client(Command command, Func<JobCommands, ParseResult, Task<int>> run, Action<Command, ConnectionOptions>? extend = null)
    {
        command.Options.Add(_json);
        var connection = new ConnectionOptions(command);
        extend?.Invoke(command, connection);
        return Act(command, async parsed =>
        {
            using var api = connection.Connect(parsed, environment);
            return await run(new(api, terminal, parsed.GetValue(_json)), parsed);
        });
    }

    private Command Act(Command command, Func<ParseResult, Task<int>> run)
    {
        command.SetAction(async (parsed, _) =>
        {
            // They would be the server's flags, and ignoring them could stop a job on the wrong server.
            if (parsed.RootCommandResult.Children.OfType<OptionResult>().Any(option => !option.Implicit))
            {
                throw new StartupException($"Flags go after the command: beam-job-server {command.Name} FLAGS. See --help.") { IsUsage = true };
            }

            if (command.TreatUnmatchedTokensAsErrors && parsed.UnmatchedTokens is [var stray, ..])
            {
                throw Unexpected(stray);
            }

            try
            {
                return await run(parsed);
            }
            catch (CommandException error)
            {
                await terminal.Error.WriteLineAsync(Terminal.Indented(error.Message));
                return CommandLine.Failed;
            }
        });
        return command;
    }
}
