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

/// <summary>
/// The first step of every job: checks a pipeline and its options, plans it, and gives it an id. A pipeline that cannot run is
/// refused with all its problems at once. Prepare, the recovery after a restart and job jars all use it, from any thread.
/// </summary>
internal sealed class Admission(ServerSettings settings, IPipelinePlanner planner)
{
    private const string DefaultName = "job";
    private const int MaxNameLength = 200;
    private const int MaxNameLengthInId = 40;
    private const int RandomDigitsInId = 12;

    /// <summary>Whether the job comes from a job jar, and will run in the Spark application that holds this process.</summary>
    public bool InJobJar { get; init; }

    /// <param name="id">The id of a job that is being resumed. A new job gets a new id.</param>
    /// <exception cref="SubmissionRefusedException">The pipeline cannot run on this server.</exception>
    public Submission Admit(Pipeline? pipeline, Struct? sentOptions, string requestedName, string? id = null)
    {
        if (pipeline?.Components is null)
        {
            throw new SubmissionRefusedException(["The request holds no pipeline."]);
        }

        var options = new JobOptions(sentOptions ?? new(), settings);
        var problems = options.Problems.ToList();
        var engine = ChooseEngine(options, problems);
        var allowedPipeline = new EnvironmentPolicy(settings).Apply(pipeline, problems);
        var plan = planner.Plan(allowedPipeline, options, problems);
        if (options.Update && plan is not null && WhyNotUpdate(options, plan, requestedName) is { } reason)
        {
            problems.Add($"The option update {reason}");
        }

        if (engine is null || plan is null || problems.Count > 0)
        {
            // A problem may quote an option, and goes to the server's log, so its secrets are masked.
            // The pipeline is not searched for secrets, because it may be malformed.
            var secrets = new JobSecrets(new Pipeline(), options.Sent, settings.Get(Flags.Conf));
            throw new SubmissionRefusedException([.. problems.Select(secrets.Hide)]);
        }

        var name = LongText.Shorten(ChooseName(requestedName, options), MaxNameLength);
        var warnings = FindWarnings(options, plan, engine);
        return new Submission(id ?? NewId(name), name, allowedPipeline, options, plan, engine, warnings);
    }

    private static string ChooseName(string requestedName, JobOptions options)
    {
        // Python calls every job "job" in the request, and has the real name in the options.
        if (options.Values.GetString("job_name") is { } jobName)
        {
            return jobName;
        }

        if (requestedName.Length > 0)
        {
            return requestedName;
        }

        return options.Values.GetString("app_name") ?? DefaultName;
    }

    /// <summary>For example, the name "Daily Report" gives the id <c>daily-report-3fa85f64c1b2</c>.</summary>
    private static string NewId(string name)
    {
        var characters = name.Take(MaxNameLengthInId).Select(c => char.IsAsciiLetterOrDigit(c) ? char.ToLowerInvariant(c) : ' ');
        var words = string.Concat(characters).Split(' ', StringSplitOptions.RemoveEmptyEntries);
        var prefix = words.Length > 0 ? string.Join('-', words) : DefaultName;
        return $"{prefix}-{RandomNumberGenerator.GetHexString(RandomDigitsInId, lowercase: true)}";
    }

    /// <returns>The end of the sentence "The option update ...", or null if the job can be an update.</returns>
    private string? WhyNotUpdate(JobOptions options, Plan plan, string requestedName)
    {
        if (InJobJar || options.Values.Has(Submission.JobJarPathOption))
        {
            return "cannot be used with a job jar, which runs without the server. Stop the old job, and give its checkpoint_dir.";
        }

        if (!plan.Unbounded && !options.Streaming.RealTime)
        {
            return "is for streams, and this is a batch job.";
        }

        // Any job that has no name has this one, so it could stand for somebody else's.
        var isUnnamed = !options.Values.Has("job_name") && ChooseName(requestedName, options) == DefaultName;
        return isUnnamed ? "needs the job_name of the running job that this one is to replace." : null;
    }

    private EngineChoice? ChooseEngine(JobOptions options, List<string> problems)
    {
        try
        {
            return planner.ChooseEngine(options);
        }
        catch (FailureException e)
        {
            problems.Add(e.Message);
            return null;
        }
    }

    /// <summary>Words a warning for each pipeline option and server flag that was set and has no effect on this job.</summary>
    private List<string> FindWarnings(JobOptions options, Plan plan, EngineChoice engine)
    {
        var route = engine.UseSpark ? JobRoute.Spark : JobRoute.Embedded;
        if (InJobJar || options.Values.Has(Submission.JobJarPathOption))
        {
            route = JobRoute.JobJar;
        }

        var master = SparkJobOptions.Read(options.Sent).ResolveMaster(settings.Spark);
        var situation = new JobSituation(options, plan, route, master);
        return [.. new OptionWarnings(situation).All(), .. FlagWarnings.ForJob(settings, situation, InJobJar)];
    }
}
