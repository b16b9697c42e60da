using System.Security.Cryptography;
using Google.Protobuf.WellKnownTypes;
using JobServer.Configuration;
using JobServer.Model;
using JobServer.Options;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;
using JobServer.Security;
using JobServer.Spark.Engine;

namespace JobServer.Jobs;

/// <summary>Checks and plans a pipeline, and refuses it with every problem at once.</summary>
internal sealed class Admission(ServerSettings settings, IJobBackend backend)
{
    private const int MaxNameLength = 200;

    /// <summary>The job comes from a job jar, and will run in the Spark application that holds this process.</summary>
    public bool InJobJar { get; init; }

    /// <param name="id">That of a job being resumed.</param>
    /// <exception cref="RefusedException" />
    public Submission Admit(Pipeline? pipeline, Struct? sent, string name, string? id = null)
    {
        if (pipeline?.Components is null)
        {
            throw new RefusedException(["The request holds no pipeline."]);
        }

        var options = new JobOptions(sent ?? new(), settings);
        var problems = options.Problems.ToList();
        var engine = new EngineChoice(false, null);
        try
        {
            engine = backend.ChooseEngine(options);
        }
        catch (FailureException error)
        {
            problems.Add(error.Message);
        }

        pipeline = new EnvironmentPolicy(settings).Apply(pipeline, problems);
        var plan = backend.Plan(pipeline, options, problems);
        if (plan is null || problems.Count > 0)
        {
            // A problem may quote an option, and goes to the server's log. The pipeline is left out, as it may be malformed.
            var secrets = new Secrets(new Pipeline(), options.Sent, settings.Get(Flags.Conf));
            throw new RefusedException([.. problems.Select(secrets.Hide)]);
        }

        // Python calls every job "job" in the request, and has the real name in the options.
        name = options.Values.GetString("job_name") ?? (name.Length > 0 ? name : options.Values.GetString("app_name")) ?? "job";
        name = Texts.Shorten(name, MaxNameLength);
        return new Submission(id ?? NewId(name), name, pipeline, options, plan, engine, Warnings(options, plan, engine));
    }

    private List<string> Warnings(JobOptions options, Plan plan, EngineChoice engine)
    {
        var route = engine.UseSpark ? JobRoute.Spark : JobRoute.Embedded;
        if (InJobJar || options.Values.Has("output_executable_path"))
        {
            route = JobRoute.JobJar;
        }

        var job = new JobSituation(options, plan, route, SparkJobOptions.Read(options.Sent).MasterOver(settings.Spark));
        return [.. new OptionWarnings(job).All(), .. FlagWarnings.ForJob(settings, job, InJobJar)];
    }

    private static string NewId(string name)
    {
        var words = string.Concat(name.Take(40).Select(letter => char.IsAsciiLetterOrDigit(letter) ? char.ToLowerInvariant(letter) : ' '))
            .Split(' ', StringSplitOptions.RemoveEmptyEntries);
        return string.Join('-', words.DefaultIfEmpty("job").Append(RandomNumberGenerator.GetHexString(12, lowercase: true)));
    }
}

/// <summary>A pipeline cannot run here.</summary>
internal sealed class RefusedException(IReadOnlyList<string> problems) : Exception(
    problems is [var only]
        ? $"The pipeline cannot run: {only}"
        : $"The pipeline cannot run, for {problems.Count} reasons:{string.Concat(problems.Select(problem => "\n- " + problem))}");
