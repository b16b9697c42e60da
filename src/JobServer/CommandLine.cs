using System.CommandLine;
using JobServer.Commands;
using JobServer.Configuration;
using JobServer.Hosting;
using JobServer.JobJars;
using JobServer.Spark.Executor;

namespace JobServer;

/// <summary>Parses the command line of <c>beam-job-server</c>, and runs the command that it names. With no command, it serves.</summary>
internal static class CommandLine
{
    // The exit statuses.
    public const int Succeeded = 0;
    public const int Failed = 1;
    public const int BadUsage = 2;

    private const string Description =
        "An Apache Beam job server for Spark. Any flag may be set in the environment, as BEAM_JOB_SERVER_JOB_PORT is for --job-port.";

    public static Task<int> RunAsync(string[] args) => RunAsync(args, Terminal.OfProcess(), Environment.GetEnvironmentVariable);

    /// <param name="environment">Looks up an environment variable.</param>
    public static async Task<int> RunAsync(string[] args, Terminal terminal, Func<string, string?> environment)
    {
        var root = CreateRootCommand(terminal, environment);
        try
        {
            var parsed = root.Parse(FlagOptions.NormalizeSpellings(args), FlagOptions.ParserSettings);
            if (parsed.Errors.Count > 0)
            {
                var problems = string.Join('\n', parsed.Errors.Select(error => error.Message));
                throw new StartupException($"{problems}\nSee --help.") { IsUsage = true };
            }

            // Each command handles signals itself, because the server needs longer to stop than the library would give it.
            var invocation = new InvocationConfiguration { ProcessTerminationTimeout = null, EnableDefaultExceptionHandler = false };
            return await parsed.InvokeAsync(invocation);
        }
        catch (StartupException e)
        {
            await terminal.Error.WriteLineAsync(e.Message);
            return e.IsUsage ? BadUsage : Failed;
        }
    }

    private static RootCommand CreateRootCommand(Terminal terminal, Func<string, string?> environment)
    {
        var root = new RootCommand(Description);
        var flags = new FlagOptions(root);
        root.SetAction((parsed, _) => ServeCommand.RunAsync(flags.Read(parsed, environment)));
        foreach (var command in new ClientCommands(terminal, environment).All())
        {
            root.Subcommands.Add(command);
        }

        var worker = new Command("worker", "Serves a Spark executor.") { Hidden = true };
        worker.SetAction((_, _) => SparkWorker.RunAsync());
        root.Subcommands.Add(worker);
        JarCommands.AddTo(root);
        return root;
    }
}
