using System.CommandLine;
using JobServer.Commands;
using JobServer.Configuration;
using JobServer.Hosting;
using JobServer.Spark.Executor;

namespace JobServer;

/// <summary>The commands of <c>beam-job-server</c>. With none, it serves.</summary>
internal static class CommandLine
{
    public const int Failed = 1;
    public const int BadUsage = 2;

    public static Task<int> RunAsync(string[] args) => RunAsync(args, Terminal.OfProcess(), Environment.GetEnvironmentVariable);

    public static async Task<int> RunAsync(string[] args, Terminal terminal, Func<string, string?> environment)
    {
        var root = new RootCommand("An Apache Beam job server for Spark. Any flag may be set in the environment, as BEAM_JOB_SERVER_JOB_PORT is for --job-port.");
        var flags = new FlagOptions(root);
        root.SetAction((parsed, _) => ServeCommand.RunAsync(flags.Read(parsed, environment)));
        foreach (var command in new ClientCommands(terminal, environment).All())
        {
            root.Subcommands.Add(command);
        }

        var worker = new Command("worker", "Serves a Spark executor.") { Hidden = true };
        worker.SetAction((_, _) => SparkWorker.RunAsync());
        root.Subcommands.Add(worker);
        JobJars.JarCommands.AddTo(root);

        try
        {
            // Each command handles signals itself: the server needs longer to stop than the library would give it.
            var invocation = new InvocationConfiguration { ProcessTerminationTimeout = null, EnableDefaultExceptionHandler = false };
            var parsed = root.Parse(FlagOptions.Normalize(args), FlagOptions.Parser);
            if (parsed.Errors.Count > 0)
            {
                throw new StartupException(string.Join('\n', parsed.Errors.Select(error => error.Message).Append("See --help."))) { IsUsage = true };
            }

            return await parsed.InvokeAsync(invocation);
        }
        catch (StartupException error)
        {
            await terminal.Error.WriteLineAsync(error.Message);
            return error.IsUsage ? BadUsage : Failed;
        }
    }
}
