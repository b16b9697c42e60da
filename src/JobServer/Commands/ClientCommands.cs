using System.CommandLine;
using System.CommandLine.Parsing;
using JobServer.Configuration;
using JobServer.Web;

namespace JobServer.Commands;

/// <summary>
/// Declares the subcommands for operators, with their flags and arguments. <see cref="JobCommands"/> and <see cref="Doctor"/> do
/// the work.
/// </summary>
internal sealed class ClientCommands(Terminal terminal, Func<string, string?> environment)
{
    private const string JobHelp = "The job's id, the start of it, or its name.";

    private readonly Option<bool> _json = new("--json") { Description = "Print JSON, one value a line." };

    /// <returns>The exit status.</returns>
    private delegate Task<int> ServerAction(JobCommands commands, ParseResult parsed);

    /// <param name="job">As the user typed it, or null for the newest job.</param>
    /// <returns>The exit status.</returns>
    private delegate Task<int> JobAction(JobCommands commands, string? job, ParseResult parsed);

    public IEnumerable<Command> All() =>
    [
        JobsCommand(),
        StatusCommand(),
        WatchCommand(),
        LogsCommand(),
        StopCommand("cancel", "Stops a job at once."),
        StopCommand("drain", "Stops a job's sources, and lets it finish what it has read."),
        SavepointCommand(),
        DoctorCommand(),
        HealthCommand(),
    ];

    /// <summary>Repeats only a flag's name, since a stray value may be a secret.</summary>
    private static StartupException UnexpectedToken(string token)
    {
        if (!token.StartsWith('-'))
        {
            return StartupException.Usage("There are too many arguments. See --help.");
        }

        var name = Terminal.OneLine(token.Split('=')[0]);
        return StartupException.Usage($"There is no flag {name}. See --help.");
    }

    private static void CheckUsage(Command command, ParseResult parsed)
    {
        // Flags before the command are parsed as the server's own. To ignore them could stop a job on the wrong server.
        if (parsed.RootCommandResult.Children.OfType<OptionResult>().Any(option => !option.Implicit))
        {
            throw StartupException.Usage($"Flags go after the command: beam-job-server {command.Name} FLAGS. See --help.");
        }

        if (command.TreatUnmatchedTokensAsErrors && parsed.UnmatchedTokens is [var stray, ..])
        {
            throw UnexpectedToken(stray);
        }
    }

    private Command JobsCommand()
    {
        var command = new Command("jobs", "Lists a server's jobs, newest first.");
        SetServerAction(command, (commands, _) => commands.ListAsync());
        return command;
    }

    private Command StatusCommand()
    {
        var command = new Command("status", "Shows a job's state, stages, watermarks and error.");
        SetJobAction(command, isJobRequired: false, (commands, job, _) => commands.StatusAsync(job));
        return command;
    }

    private Command WatchCommand()
    {
        var command = new Command("watch", "Shows a job's progress until it ends. Exits with 0 if it succeeds.");
        SetJobAction(command, isJobRequired: false, (commands, job, _) => commands.WatchAsync(job));
        return command;
    }

    private Command LogsCommand()
    {
        var follow = new Option<bool>("--follow", "-f") { Description = "Go on printing until the job ends." };
        var tail = new Option<int?>("--tail", "-n") { HelpName = "N", Description = "Begin with the last N lines." };
        var level = new Option<string>("--level") { Description = "Leave out lines below this level." };
        level.AcceptOnlyFromAmong(LogSearch.Levels);
        var search = new Option<string>("--search") { HelpName = "TEXT", Description = "Only lines with this text, in any case." };

        var command = new Command("logs", "Prints a job's messages.") { follow, tail, level, search };
        SetJobAction(command, isJobRequired: false, (commands, job, parsed) =>
        {
            var request = new LogRequest(
                Follow: parsed.GetValue(follow),
                Tail: parsed.GetValue(tail),
                Level: parsed.GetValue(level) ?? "",
                Search: parsed.GetValue(search) ?? "");
            if (request.Tail is < 0 or > LogSearch.MaxLimit)
            {
                throw StartupException.Usage($"--tail takes a whole number from 0 to {LogSearch.MaxLimit}.");
            }

            return commands.LogsAsync(job, request);
        });
        return command;
    }

    /// <param name="name">cancel or drain, which is also the last part of the API's route.</param>
    private Command StopCommand(string name, string description)
    {
        var wait = new Option<bool>("--wait") { Description = "Return when the job has ended." };
        var command = new Command(name, description) { wait };
        SetJobAction(command, isJobRequired: true, (commands, job, parsed) => commands.StopAsync(job!, name, parsed.GetValue(wait)));
        return command;
    }

    private Command SavepointCommand()
    {
        var folder = new Argument<string>("dir") { Description = "A new or empty folder on the server, or on Spark a Hadoop URI." };
        var command = new Command("savepoint", "Writes a copy of a running stream's state, from which another job can start.");
        SetJobAction(command, isJobRequired: true, (commands, job, parsed) =>
        {
            // System.CommandLine takes an unknown flag for the argument.
            var chosen = parsed.GetRequiredValue(folder);
            if (chosen.StartsWith("--", StringComparison.Ordinal))
            {
                throw UnexpectedToken(chosen);
            }

            return commands.SavepointAsync(job!, chosen);
        });
        command.Arguments.Add(folder);
        return command;
    }

    private Command DoctorCommand()
    {
        var command = new Command("doctor", "Checks Spark, Java, Docker, ports and folders for a server with these flags.") { _json };
        var flags = new FlagOptions(command);
        SetAction(command, async parsed =>
        {
            var doctor = new Doctor(flags.Read(parsed, environment), environment);
            var report = await doctor.CheckAsync();
            return report.Print(terminal, parsed.GetValue(_json));
        });
        return command;
    }

    private Command HealthCommand()
    {
        var command = new Command("health", "Exits with 0 if the server is serving.");
        var connection = SetServerAction(command, (commands, _) => commands.HealthAsync());
        connection.AddServerFlag(Flags.JobPort, "The port to ask when the UI port is -1.");
        return command;
    }

    /// <summary>Makes a command that acts on one job of a server.</summary>
    private void SetJobAction(Command command, bool isJobRequired, JobAction action)
    {
        var argument = new Argument<string?>("job")
        {
            Description = isJobRequired ? JobHelp : JobHelp + " By default the newest job.",
            Arity = isJobRequired ? ArgumentArity.ExactlyOne : ArgumentArity.ZeroOrOne,
        };
        command.Arguments.Add(argument);
        SetServerAction(command, (commands, parsed) =>
        {
            // System.CommandLine takes an unknown flag for the argument.
            var job = parsed.GetValue(argument);
            if (job is not null && job.StartsWith("--", StringComparison.Ordinal))
            {
                throw UnexpectedToken(job);
            }

            return action(commands, job, parsed);
        });
    }

    /// <summary>Makes a command that calls a server, and gives it the flags that say which.</summary>
    private ConnectionOptions SetServerAction(Command command, ServerAction action)
    {
        command.Options.Add(_json);
        var connection = new ConnectionOptions(command);
        SetAction(command, async parsed =>
        {
            using var api = connection.Connect(parsed, environment);
            var commands = new JobCommands(api, terminal, parsed.GetValue(_json));
            return await action(commands, parsed);
        });
        return connection;
    }

    private void SetAction(Command command, Func<ParseResult, Task<int>> action) => command.SetAction(async (parsed, _) =>
    {
        CheckUsage(command, parsed);
        try
        {
            return await action(parsed);
        }
        catch (CommandException e)
        {
            await terminal.Error.WriteLineAsync(Terminal.Indented(e.Message));
            return CommandLine.Failed;
        }
    });
}
