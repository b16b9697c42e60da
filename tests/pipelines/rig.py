"""Runs the pipelines of this folder for JobServer.Testing.PythonSdk, and holds what they share.

A test is a function `test_NAME(rig)` in TOPIC.py. It passes unless it raises. See basics.py for examples.
"""
import faulthandler
import importlib
import json
import os
import signal
import sys
import time
import traceback
import urllib.request
import uuid
from pathlib import Path

import apache_beam as beam
from apache_beam.io.restriction_trackers import OffsetRange, OffsetRestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability import portable_runner  # noqa: F401 (loaded once, for every test)
from apache_beam.transforms.window import TimestampedValue
from apache_beam.utils.timestamp import Duration, Timestamp

# Options for Rig.pipeline.
STREAMING = ("--streaming", "--batch_interval_millis=20")
IN_SUBPROCESS = (
    "--environment_type=beam:env:harness_subprocess_python:v1",
    f"--environment_config={sys.executable} -m apache_beam.runners.worker.sdk_worker_main",
)

WAIT_SECONDS = 120
POLL_SECONDS = 0.05


def wait_for(condition, what):
    """Returns the first true result of `condition`. `what` completes the sentence "Timed out waiting until"."""
    deadline = time.monotonic() + WAIT_SECONDS
    while time.monotonic() < deadline:
        result = condition()
        if result:
            return result
        time.sleep(POLL_SECONDS)
    raise TimeoutError(f"Timed out waiting until {what}.")


class Recorder:
    """Carries values from a DoFn, in any process, to the test. Use it as `beam.Map(recorder.add)`.

    Values travel as JSON, so a tuple comes back as a list. A bundle that is retried adds its values again.
    """

    def __init__(self, path):
        self.path = path
        path.touch()

    def add(self, value):
        # One unbuffered write, so that the lines of concurrent bundles do not mix.
        with open(self.path, "ab", buffering=0) as file:
            file.write(json.dumps(value).encode() + b"\n")

    def values(self):
        # What follows the last newline is empty, or a line that is still being written.
        whole_lines = self.path.read_bytes().split(b"\n")[:-1]
        return [json.loads(line) for line in whole_lines]


class Job:
    """A submitted job, as the server's JSON API shows it."""

    def __init__(self, rig, result):
        self.rig = rig
        self.result = result
        self.id = result._job_id

    def details(self):
        return self.rig.api(f"jobs/{self.id}")

    def messages(self, level="warning"):
        """The job's messages of this level and above, one to a line."""
        log = self.rig.api(f"jobs/{self.id}/logs?level={level}")
        return "\n".join(line["text"] for line in log["lines"])

    def cancel(self):
        self.rig.api(f"jobs/{self.id}/cancel", method="POST")
        return self.wait()

    def drain(self):
        self.rig.api(f"jobs/{self.id}/drain", method="POST")
        return self.wait()

    def wait(self):
        """Waits for the job to end in any way, and returns its state, such as "DONE"."""
        wait_for(lambda: self.details()["job"]["ended"], "the job has ended")
        return self.details()["job"]["state"]


class Rig:
    """What a test gets: a server, an empty `folder`, and the `arguments` that the xunit test passed."""

    def __init__(self, request):
        self.job_endpoint = request["jobEndpoint"]
        self.ui = request["ui"]
        self.folder = Path(request["folder"])
        self.arguments = request["arguments"]

    def pipeline(self, *options):
        """A pipeline for the server, under LOOPBACK unless `options` say otherwise."""
        defaults = [
            "--runner=PortableRunner",
            f"--job_endpoint={self.job_endpoint}",
            "--environment_type=LOOPBACK",
            # Without this, each submission spends seconds in `pip freeze`.
            "--experiments=disable_logging_submission_environment",
        ]
        return beam.Pipeline(options=PipelineOptions([*defaults, *options]))

    def submit(self, pipeline):
        """Starts a pipeline and does not wait for it."""
        return Job(self, pipeline.run())

    def recorder(self):
        return Recorder(self.folder / f"recorded-{uuid.uuid4().hex}")

    def api(self, path, method="GET"):
        request = urllib.request.Request(f"{self.ui}api/v1/{path}", method=method)
        without_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with without_proxy.open(request, timeout=WAIT_SECONDS) as response:
            return json.load(response)


class _EverySecond(beam.RestrictionProvider):
    """The restriction of `Seconds`: an endless range whose offsets are seconds."""

    def initial_restriction(self, element):
        return OffsetRange(0, sys.maxsize)

    def create_tracker(self, restriction):
        return OffsetRestrictionTracker(restriction)

    def restriction_size(self, element, restriction):
        return 1

    def truncate(self, element, restriction):
        # A drain stops the source where it is.
        return None


class _EmitSeconds(beam.DoFn):
    """Emits one second's elements in each call, and then asks to be resumed."""

    def __init__(self, elements_at, last_second):
        self.elements_at = elements_at
        self.last_second = last_second

    @beam.DoFn.unbounded_per_element()
    def process(
        self,
        element,
        tracker=beam.DoFn.RestrictionParam(_EverySecond()),
        estimator=beam.DoFn.WatermarkEstimatorParam(ManualWatermarkEstimator.default_provider()),
    ):
        second = tracker.current_restriction().start
        if second <= self.last_second:
            if not tracker.try_claim(second):
                return
            estimator.set_watermark(Timestamp(second))
            for value in self.elements_at(second):
                yield TimestampedValue(value, second)
        tracker.defer_remainder(Duration(micros=1000))


class Seconds(beam.PTransform):
    """An unbounded source that can be replayed. Call n emits `elements_at(n)` at second n, and moves the watermark there.

    After `last_second` it stays open, and its watermark stays where it is.
    """

    def __init__(self, elements_at, last_second=sys.maxsize, element_type=None):
        super().__init__()
        self.elements_at = elements_at
        self.last_second = last_second
        self.element_type = element_type

    def expand(self, begin):
        emit = beam.ParDo(_EmitSeconds(self.elements_at, self.last_second))
        if self.element_type is not None:
            emit = emit.with_output_types(self.element_type)
        return begin | beam.Impulse() | "Emit" >> emit


def _run_test(request):
    """Runs in a forked process, and returns its exit status."""
    output = os.open(request["output"], os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    os.dup2(output, sys.stdout.fileno())
    os.dup2(output, sys.stderr.fileno())
    os.dup2(os.open(os.devnull, os.O_RDONLY), sys.stdin.fileno())

    # A test that hangs ends with the stack of each thread.
    faulthandler.dump_traceback_later(request["timeoutSeconds"], exit=True)
    try:
        topic = importlib.import_module(request["topic"])
        test = getattr(topic, request["test"])
        test(Rig(request))
        return 0
    except BaseException:
        traceback.print_exc()
        return 1


def _run_test_and_exit(request_line):
    status = 1
    try:
        # With a process group of its own, whatever the test starts can be ended with it.
        os.setpgid(0, 0)
        status = _run_test(json.loads(request_line))
    finally:
        # A normal exit would wait for the threads of the LOOPBACK worker.
        os._exit(status)


def serve():
    """Reads one request a line, and answers each with its test's exit status.

    Importing Beam takes seconds, so it is done once. Each test runs in a fork, so that none sees the threads and
    caches of another. Forking is safe because this process never uses gRPC itself.
    """
    for line in sys.stdin:
        child = os.fork()
        if child == 0:
            _run_test_and_exit(line)

        _, wait_status = os.waitpid(child, 0)
        _end_leftover_processes(child)
        print(os.waitstatus_to_exitcode(wait_status), flush=True)


def _end_leftover_processes(group):
    try:
        os.killpg(group, signal.SIGKILL)
    except ProcessLookupError:
        pass
