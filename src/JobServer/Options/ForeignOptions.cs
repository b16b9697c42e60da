namespace JobServer.Options;

/// <summary>One row of <see cref="ForeignOptions"/>.</summary>
/// <param name="Default">What an SDK sends when the user sets nothing.</param>
/// <param name="Advice">Whose option it is, and what to use here.</param>
internal sealed record ForeignOption(string Name, string? Default, string Advice);

/// <summary>
/// Options that SDKs define for a runner to act on, and that this one does not. They are not offered to Python as flags.
/// Those that Beam's connectors read too, such as project, region and temp_location, are left out.
/// </summary>
internal static class ForeignOptions
{
    public static IReadOnlyList<ForeignOption> All { get; } =
    [
        .. Group(
            "It belongs to Dataflow. Size a Spark cluster with spark_conf.",
            "machine_type", "worker_machine_type", "min_cpu_platform", "disk_size_gb=0", "disk_type", "worker_disk_type",
            "disk_provisioned_iops=0", "disk_provisioned_throughput_mibps=0", "flexrs_goal", "number_of_worker_harness_threads=0"),
        .. Group(
            "It belongs to Dataflow. Harnesses have the network and the identity of the machines that run the job.",
            "worker_region", "worker_zone", "zone", "network", "subnetwork", "use_public_ips", "no_use_public_ips=false",
            "service_account_email"),
        .. Group(
            "It belongs to Dataflow. To save a job and not run it, use output_executable_path.",
            "template_location", "dataflow_job_file"),
        .. Group(
            "It belongs to Dataflow. Use savepoint_path.",
            "create_from_snapshot"),
        .. Group(
            "It belongs to Dataflow. Name an image with environment_type=DOCKER and environment_config.",
            "sdk_container_image", "worker_harness_container_image", "sdk_harness_container_image_overrides",
            "sdk_harness_container_image_override"),
        .. Group(
            "It belongs to Dataflow. The server stages artifacts in its --artifacts-dir.",
            "staging_location", "enable_artifact_caching=false"),
        .. Group(
            "It belongs to Dataflow.",
            "dataflow_service_options", "enable_hot_key_logging=false", "hot_key_logging_enabled=false", "teardown_policy"),
        .. Group(
            "It belongs to Flink. Name a Spark cluster with spark_master.",
            "flink_master=[auto]", "flink_job_server_jar", "flink_submit_uber_jar=false", "flink_conf_dir"),
        .. Group(
            "It belongs to Flink. Use checkpoint_dir and checkpoint_duration_millis.",
            "checkpointing_interval=-1", "checkpointing_mode=EXACTLY_ONCE", "checkpoint_timeout_millis=-1",
            "min_pause_between_checkpoints=-1", "externalized_checkpoints_enabled=false",
            "retain_externalized_checkpoints_on_cancellation=false", "state_backend", "state_backend_storage_path"),
        .. Group(
            "It belongs to Flink. A stream is paced by batch_interval_millis and max_records_per_batch.",
            "auto_watermark_interval"),
        .. Group(
            "It belongs to the direct runner. Use environment_type and harnesses_per_worker.",
            "direct_num_workers=1", "direct_running_mode=in_memory", "direct_embed_docker_python=false"),
        .. Group(
            "Metrics are not pushed. Read them from the server's Prometheus page, or from Spark's metric sinks.",
            "metrics_sink=org.apache.beam.runners.core.metrics.NoOpMetricsSink", "metrics_push_period=5", "metrics_http_sink_url",
            "metrics_graphite_host", "metrics_graphite_port=2003"),
    ];

    /// <summary>Python's SparkRunner acts on these itself, but only when it has no job_endpoint to submit to.</summary>
    public static IReadOnlyList<ForeignOption> OfPythonsSparkRunner { get; } =
    [
        .. Group(
            "It sets up the job server that Python's SparkRunner starts when it has no job_endpoint.",
            "spark_job_server_jar", "spark_version=3", "artifacts_dir", "job_port=0", "artifact_port=0", "expansion_port=0",
            "job_server_java_launcher=java", "job_server_jvm_properties"),
        .. Group(
            "It needs Python's SparkRunner with no job_endpoint, and both spark_submit_uber_jar and spark_rest_url. "
            + "Otherwise use spark_master_url.",
            "spark_submit_uber_jar=false", "spark_rest_url"),
    ];

    /// <param name="options">Each is a name, or name=default.</param>
    private static IEnumerable<ForeignOption> Group(string advice, params string[] options)
    {
        foreach (var option in options)
        {
            var parts = option.Split('=');
            yield return new ForeignOption(Name: parts[0], Default: parts.ElementAtOrDefault(1), advice);
        }
    }
}
