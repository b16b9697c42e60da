"""What a job's messages say, and hide, of its options."""
import json
import logging
import shlex
import urllib.parse

import apache_beam as beam
from google.protobuf import struct_pb2, text_format

from rig import IN_SUBPROCESS


def _run_until_ended(rig, *options, function=str):
    pipeline = rig.pipeline(*options)
    pipeline | beam.Create([("a", 1)]) | beam.GroupByKey() | beam.Map(function)
    job = rig.submit(pipeline)
    job.wait()
    return job


def test_a_plain_pipeline_gets_no_message_about_options(rig):
    job = _run_until_ended(rig, "--temp_location=/tmp", "--max_cache_memory_usage_mb=10")

    assert job.wait() == "DONE", job.messages()
    assert "option" not in job.messages("info"), job.messages("info")


def test_each_option_that_does_nothing_is_named_once(rig):
    options = {
        "checkpoint_dir": str(rig.folder),
        "batch_interval_millis": "100",
        "storage_level": "DISK_ONLY",
        "machine_type": "n2-standard-8",
        "direct_num_workers": "4",
        "spark_job_server_jar": "beam-job-server.jar",
        "resource_hints": "min_ram=4GB",
        "sdk_harness_log_level_overrides": '{"a.b": "DEBUG"}',
    }
    job = _run_until_ended(rig, *(f"--{name}={value}" for name, value in options.items()))

    # Each warning starts with "The option NAME".
    warnings = [line for line in job.messages().splitlines() if line.startswith("The option")]
    named = [warning.split()[2].rstrip(",") for warning in warnings]
    assert sorted(named) == sorted(options), job.messages()


def test_a_secret_is_masked_however_python_prints_it(rig):
    secret = "hush\"hush 'é😀'\nhush\\hush\thush"

    def print_and_fail(_):
        message = struct_pb2.Value(string_value=secret)
        forms = [
            secret,
            repr(secret),
            ascii(secret),
            repr(secret.encode()),
            json.dumps(secret),
            repr(json.dumps({"key": secret})),
            text_format.MessageToString(message, as_utf8=False),
            urllib.parse.quote_plus(secret),
            shlex.quote(secret),
        ]
        for form in forms:
            print("printed", form, flush=True)
            logging.warning("logged %s", form)
        raise ValueError(forms)

    job = _run_until_ended(rig, *IN_SUBPROCESS, f"--s3_secret_access_key={secret}", function=print_and_fail)

    shown = job.messages("info") + json.dumps([job.details(), rig.api(f"jobs/{job.id}/options")])
    assert "printed ********" in shown, shown
    assert "ValueError" in shown, shown
    assert "hush" not in shown, shown
