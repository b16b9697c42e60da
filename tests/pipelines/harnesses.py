"""How harnesses start and connect."""
import json
import os
import shlex
import sys
from pathlib import Path

import apache_beam as beam
from apache_beam.io.filesystems import FileSystems
from apache_beam.runners.worker import sdk_worker
from apache_beam.transforms import userstate

from rig import IN_SUBPROCESS, STREAMING, Seconds, wait_for


class _SumSoFar(beam.DoFn):
    SEEN = userstate.BagStateSpec("seen", beam.coders.VarIntCoder())

    def process(self, pair, seen=beam.DoFn.StateParam(SEEN)):
        _, number = pair
        seen.add(number)
        yield sum(seen.read())


def test_a_state_stream_without_its_worker_id_serves_state_and_side_inputs(rig):
    # Up to Beam 2.62, the SDK omits the id under LOOPBACK. This patch makes any version do so.
    create_state_handler = sdk_worker.GrpcStateHandlerFactory.create_state_handler

    def create_without_id(factory, descriptor):
        factory._worker_id = None
        return create_state_handler(factory, descriptor)

    sdk_worker.GrpcStateHandlerFactory.create_state_handler = create_without_id

    sums = rig.recorder()
    with rig.pipeline() as pipeline:
        factor = beam.pvalue.AsSingleton(pipeline | "Factor" >> beam.Create([10]))
        so_far = pipeline | beam.Create([("a", 1), ("a", 1)]) | beam.ParDo(_SumSoFar())
        so_far | beam.Map(lambda total, times: total * times, factor) | beam.Map(sums.add)

    assert sorted(sums.values()) == [10, 20], sums.values()


def _process_environment(rig, *boot_arguments):
    """Options that run boot.py, which stands in for Beam's boot program."""
    command = rig.folder / "boot"
    words = [sys.executable, str(Path(__file__).with_name("boot.py")), *boot_arguments]
    command.write_text(f'#!/bin/sh\nexec {shlex.join(words)} "$@"\n')
    command.chmod(0o755)
    return "--environment_type=PROCESS", "--environment_config=" + json.dumps({"command": str(command)})


def _own_job_name(_):
    # The harness hands its options to the file systems as it starts.
    return FileSystems._pipeline_options.get_all_options()["job_name"]


def test_process_jobs_that_start_together_each_get_their_own_options(rig):
    barrier = rig.folder / "barrier"
    barrier.mkdir()
    environment = _process_environment(rig, f"--barrier_folder={barrier}")

    runs = []
    for name in ("first", "second"):
        seen = rig.recorder()
        pipeline = rig.pipeline(*environment, f"--job_name={name}", "--harnesses_per_worker=1")
        pipeline | beam.Impulse() | beam.Map(_own_job_name) | beam.Map(seen.add)
        runs.append((name, seen, rig.submit(pipeline)))

    for name, seen, job in runs:
        assert job.wait() == "DONE", job.messages()
        assert seen.values() == [name], seen.values()


def _subprocess_environment(rig, before_start):
    """Options that start each harness by a shell script, which runs `before_start` in the test's folder first."""
    environment_type, config = IN_SUBPROCESS
    command = rig.folder / "start"
    command.write_text(f"#!/bin/sh\ncd {shlex.quote(str(rig.folder))}\n{before_start}\nexec {config.split('=', 1)[1]}\n")
    command.chmod(0o755)
    return environment_type, f"--environment_config={command}"


def test_a_stream_goes_on_though_the_replacements_of_its_harness_fail_to_start(rig):
    # After the crash, four starts fail, which is more than one attempt at a task waits for.
    fail_four_times = "[ -e crashed ] && for n in 1 2 3 4; do mkdir failed-$n 2> /dev/null && exit 7; done"
    crashed = rig.folder / "crashed"
    seen = rig.recorder()

    def crash_once(second):
        if second == 1 and not crashed.exists():
            crashed.touch()
            os._exit(1)
        seen.add(second)

    pipeline = rig.pipeline(*STREAMING, *_subprocess_environment(rig, fail_four_times), "--harnesses_per_worker=1")
    pipeline | Seconds(lambda second: [second], last_second=2) | beam.Map(crash_once)
    job = rig.submit(pipeline)

    wait_for(lambda: 2 in seen.values() or job.details()["job"]["ended"], "the last second has been processed")
    assert job.cancel() == "CANCELLED", job.messages()
    assert (rig.folder / "failed-4").exists()
    assert job.messages().count("could not start: it exited with status 7") >= 4, job.messages()


def test_a_job_whose_harness_never_starts_fails_without_retrying_its_task(rig):
    pipeline = rig.pipeline(*STREAMING, *_subprocess_environment(rig, "echo >> starts; echo 'No such module'; exit 7"))
    pipeline | beam.Impulse() | beam.Map(len)
    job = rig.submit(pipeline)

    assert job.wait() == "FAILED"
    error = job.details()["job"]["error"]["message"]
    assert "could not start: it exited with status 7" in error and "No such module" in error, error
    assert len((rig.folder / "starts").read_text()) <= 3
