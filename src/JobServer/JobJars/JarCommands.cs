using System.CommandLine;
using JobServer.Configuration;
using JobServer.Model;
using JobServer.Spark.Jars;

namespace JobServer.JobJars;

/// <summary>The commands that make and run jars.</summary>
internal static class JarCommands
{
    public static void AddTo(RootCommand root)
    {
        root.Subcommands.Add(CreateWriteJar());
        root.Subcommands.Add(CreateRunJobJar());
    }

    private static Command CreateWriteJar()
    {
        var file = new Argument<string>("FILE") { Description = "Where to write it." };
        var command = new Command("write-jar", "Writes beam-job-server.jar, on which java -jar starts this server.") { file };
        command.SetAction((parsed, _) => ReportFailureAsync(() =>
        {
            ServerJar.Write(parsed.GetRequiredValue(file));
            return Task.FromResult(CommandLine.Succeeded);
        }));
        return command;
    }

    /// <summary>A job jar's driver runs this command, and passes on its own arguments, which may be any of the server's flags.</summary>
    private static Command CreateRunJobJar()
    {
        var jar = new Argument<string>("JAR");
        var jobName = new Option<string>("--base-job-name");
        var command = new Command("run-job-jar", "Coordinates a job jar for its Spark driver.") { jar, jobName };
        var flags = new FlagOptions(command);
        command.Hidden = true;
        command.SetAction((parsed, _) => ReportFailureAsync(() =>
        {
            var settings = flags.Read(parsed, Environment.GetEnvironmentVariable);
            return JobJarRunner.RunAsync(parsed.GetRequiredValue(jar), parsed.GetValue(jobName), settings);
        }));
        return command;
    }

    /// <summary>Turns a failure into the exception that <see cref="CommandLine"/> prints without a stack trace.</summary>
    private static async Task<int> ReportFailureAsync(Func<Task<int>> command)
    {
        try
        {
            return await command();
        }
        catch (FailureException e)
        {
            throw new StartupException(e.Message);
        }
    }
}
