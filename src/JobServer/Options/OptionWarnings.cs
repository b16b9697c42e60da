using System.Text.RegularExpressions;
using JobServer.Configuration;
using JobServer.Model.Environments;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;
using JobServer.Spark.Engine;
using Environment = JobServer.Protocol.Pipelines.Environment;

namespace JobServer.Options;

/// <summary>
/// Writes one warning for each pipeline option that the user set and that does nothing for this job. They go in the job's messages.
/// </summary>
internal sealed partial class OptionWarnings(JobSituation job)
{
    // Most unknown options are the user's own, and a short name is too easily one edit away from one of ours.
    private const int MinMisspelledLength = 10;

    // No name of ours is near this length, and the cost of comparing grows with it.
    private const int MaxMisspelledLength = 49;

    private readonly JobOptions _options = job.Options;

    private readonly List<Environment> _environments = [.. job.Plan.Environments.Values.SelectMany(EnvironmentTree.Flatten)];

    private bool IsStreaming => job.Plan.Unbounded || _options.Streaming.RealTime;

    private bool MayRestoreState =>
        _options.Update || _options.Restore.SavepointPath is not null || _options.Streaming.CheckpointDir is not null;

    public IEnumerable<string> All() => [.. OwnOptions(), .. OtherRunnersOptions(), .. ResourceHints(), .. Misspellings()];

    // A level in a JSON object from logger names to levels.
    [GeneratedRegex(""":\s*\\?"(?<level>\w+)""")]
    private static partial Regex OverriddenLevel();

    private IEnumerable<string> OwnOptions()
    {
        foreach (var option in OptionCatalog.All.Where(option => _options.IsChosen(option.Name)))
        {
            if (option.Effect == OptionEffect.None)
            {
                yield return $"The option {option.Name} has no effect here. {option.Description}";
            }
            else if (WhyUnused(option) is { } reason)
            {
                yield return $"The option {option.Name} has no effect, as {reason}";
            }
        }

        if (_options.IsChosen("spark_conf") && job.Route != JobRoute.Embedded)
        {
            foreach (var (key, reason) in UnusedSparkSettings())
            {
                yield return $"The setting {key} of the option spark_conf has no effect, as {reason}";
            }
        }

        if (HidesOverriddenLogLevel())
        {
            yield return "The option sdk_harness_log_level_overrides has no effect below the job's own log level. "
                + "Lower that with job_log_level.";
        }
    }

    /// <returns>The end of the sentence "The option has no effect, as ...", or null if it has one.</returns>
    private string? WhyUnused(PipelineOption option)
    {
        if (option.Effect == OptionEffect.OnSpark && job.Route == JobRoute.Embedded)
        {
            return "this job runs on the embedded engine and not on Spark.";
        }

        return option.Name switch
        {
            "batch_interval_millis" or "max_records_per_batch" when !job.Plan.Unbounded =>
                "this job has no unbounded source.",
            "checkpoint_dir" or "checkpoint_duration_millis" when !IsStreaming =>
                "this is a batch job, which takes no checkpoints. Only an unbounded job does, or one with the option streaming.",
            "checkpoint_duration_millis" when _options.Streaming.CheckpointDir is null =>
                "this job takes no checkpoints. Give it a checkpoint_dir.",
            "number_of_execution_retries" or "execution_retry_delay" when !IsStreaming =>
                "this is a batch job, whose tasks are tried four times. On Spark, spark.task.maxFailures sets that number.",
            "savepoint_path" or "transform_name_mapping" or "allow_non_restored_state" when !IsStreaming =>
                "this is a batch job, which starts with no state.",
            "savepoint_path" when _options.Update =>
                "this job is an update, which takes the state of the running job.",
            "transform_name_mapping" or "allow_non_restored_state" when !MayRestoreState =>
                "this job starts with no state. Give it a checkpoint_dir or a savepoint_path, or make it an update.",
            "streaming_timeout_ms" when !IsStreaming =>
                "this is a batch job, which runs to its end unless it is cancelled.",
            "key_groups" when !job.Plan.Channels.Any(channel => channel.Kind == Channel.Types.Kind.Keyed) =>
                "this job groups nothing by key, and has no state or timers.",
            "sdk_worker_parallelism" when _options.Values.Has("harnesses_per_worker") && _options.SdkWorkerParallelism > 1 =>
                "harnesses_per_worker overrides it.",

            // One harness is what the job asked for, or what Python sends unasked, so the next case does not apply.
            "sdk_worker_parallelism" when _options.SdkWorkerParallelism <= 1 => null,
            "sdk_worker_parallelism" or "harnesses_per_worker" when _options.Harness.Parallelism > 1 && HasOnlyGoOrJavaPools() =>
                "a Go or Java worker pool runs one harness, which works on many bundles at once.",
            "retain_docker_containers" when !HasEnvironment(EnvironmentUrns.Docker) =>
                "this job has no DOCKER environment.",
            "semi_persist_dir" when !HasEnvironment(EnvironmentUrns.Docker) && !HasEnvironment(EnvironmentUrns.Process) =>
                "this job has no DOCKER or PROCESS environment.",
            "spark_master_url" when _options.IsChosen("spark_master") && !SameText("spark_master", "spark_master_url") =>
                "spark_master overrides it.",
            _ => null,
        };
    }

    private IEnumerable<(string Key, string Reason)> UnusedSparkSettings()
    {
        var conf = SparkJobOptions.Read(_options.Sent).Conf;
        if (conf.TryGetValue("spark.master", out var master) && master != job.Master)
        {
            yield return ("spark.master", $"the job's master is {job.Master}.");
        }

        var asksForClusterMode = IsSetTo("spark.submit.deployMode", "cluster");
        if (asksForClusterMode && job.Route == JobRoute.JobJar)
        {
            yield return ("spark.submit.deployMode", "a job jar's driver has started before it is read. Give it to spark-submit.");
        }
        else if (asksForClusterMode && EngineChoice.HasOnlyClientMode(job.Master))
        {
            yield return ("spark.submit.deployMode", "a local master has only client mode.");
        }

        if (IsSetTo("spark.kryo.registrationRequired", "true"))
        {
            yield return ("spark.kryo.registrationRequired", "the server's records need it off.");
        }

        bool IsSetTo(string key, string value) =>
            string.Equals(conf.GetValueOrDefault(key), value, StringComparison.OrdinalIgnoreCase);
    }

    private IEnumerable<string> OtherRunnersOptions()
    {
        var unused = ForeignOptions.All.Concat(ForeignOptions.OfPythonsSparkRunner.Where(option => IsLeftToTheServer(option.Name)));
        foreach (var option in unused.Where(option => _options.IsChosen(option.Name) && !NamesAnImageInUse(option.Name)))
        {
            yield return $"The option {option.Name} has no effect here. {option.Advice}";
        }
    }

    // SDKs copy the option into the pipeline's environments, along with the hints of single transforms.
    private IEnumerable<string> ResourceHints()
    {
        if (_options.IsChosen("resource_hints") || _environments.Any(environment => environment.ResourceHints.Count > 0))
        {
            yield return "The option resource_hints, like a transform's own resource hints, has no effect here. "
                + "On Spark, size the executors with spark_conf.";
        }
    }

    /// <summary>Warns of unknown options that are one edit away from an option that works.</summary>
    private IEnumerable<string> Misspellings()
    {
        var working = OptionCatalog.All.Where(option => option.Effect != OptionEffect.None).ToList();
        var unknown = _options.Values.Names.Except(OptionCatalog.All.Select(option => option.Name));
        foreach (var name in unknown.Where(name => name.Length is >= MinMisspelledLength and <= MaxMisspelledLength))
        {
            if (working.Find(option => Spelling.Distance(name, option.Name) == 1) is { } near)
            {
                yield return $"The option {name} means nothing to the server. Did you mean {near.Name}?";
            }
        }
    }

    /// <summary>
    /// Whether this option of Python's SparkRunner got here without that runner having acted on it. See
    /// https://github.com/apache/beam/blob/master/sdks/python/apache_beam/runners/portability/spark_runner.py.
    /// </summary>
    private bool IsLeftToTheServer(string name)
    {
        // Python always sends spark_version. In another SDK, a name such as artifacts_dir is the user's own.
        if (!name.StartsWith("spark_", StringComparison.Ordinal) && !_options.Values.Has("spark_version"))
        {
            return false;
        }

        return _options.Values.Has("job_endpoint") || (name == "spark_rest_url" && !_options.IsChosen("spark_submit_uber_jar"));
    }

    // Python sets sdk_container_image itself when it builds an image, and then uses that image.
    private bool NamesAnImageInUse(string name)
    {
        var images = _environments
            .Where(environment => environment.Urn == EnvironmentUrns.Docker)
            .Select(environment => DockerPayload.Parser.ParseFrom(environment.Payload).ContainerImage);
        return images.Any(image => image == _options.Values.GetString(name));
    }

    private bool HidesOverriddenLogLevel()
    {
        var overrides = OverriddenLevel().Matches(_options.Values.GetString("sdk_harness_log_level_overrides") ?? "");
        return overrides.Any(match => JobOptions.ParseLevel(match.Groups["level"].Value) < _options.LogLevel);
    }

    private bool SameText(string name, string other) =>
        _options.Values.GetString(name)?.Trim() == _options.Values.GetString(other)?.Trim();

    private bool HasEnvironment(string urn) => _environments.Exists(environment => environment.Urn == urn);

    private bool HasOnlyGoOrJavaPools()
    {
        var environments = job.Plan.Environments;
        return environments.Count > 0 && environments.All(entry => IsGoOrJavaPool(entry.Key, entry.Value));
    }

    private bool IsGoOrJavaPool(string id, Environment environment) =>
        environment.Urn == EnvironmentUrns.External && job.Plan.Sdks.GetValueOrDefault(id) is Sdk.Go or Sdk.Java;
}
