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
        var target = new Argument<string>("FILE") { Description = "Where to write it." };
        var write = new Command("write-jar", "Writes beam-job-server.jar, on which java -jar starts this server.") { target };
        write.SetAction((parsed, _) => ReportingFailureAsync(() =>
        {
            ServerJar.Write(parsed.GetRequiredValue(target));
            return Task.FromResult(0);
        }));
        root.Subcommands.Add(write);

        // A job jar's driver passes on its own arguments, which may be any of the server's flags.
        var jar = new Argument<string>("JAR");
        var jobName = new Option<string>("--base-job-name");
        var run = new Command("run-job-jar", "Coordinates a job jar for its Spark driver.") { jar, jobName };
        var flags = new FlagOptions(run);
        run.Hidden = true;
        run.SetAction((parsed, _) => ReportingFailureAsync(() => JobJarCoordinator.RunAsync(
            parsed.GetRequiredValue(jar), parsed.GetValue(jobName), flags.Read(parsed, Environment.GetEnvironmentVariable))));
        root.Subcommands.Add(run);
    }

    private static async Task<int> ReportingFailureAsync(Func<Task<int>> command)
    {
        try
        {
            return await command();
        }
        catch (FailureException error)
        {
            throw new StartupException(error.Message);
        }
    }
}
