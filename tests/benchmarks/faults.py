"""Runs a stateful stream with a file sink on a standalone cluster, while its processes are killed and its store fails.

The only help that the job gets is that the server is started again. Run it with scripts/bench faults.
"""
import argparse
import collections
import logging
import os
import random
import signal
import statistics
import sys
import tempfile
import time
from pathlib import Path

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

import ledger
from processes import RESIDENT_PAGES_FIELD, read_process_tree
from standalone import MARKERS, Cluster

try:
    from apache_beam.internal.cloudpickle import cloudpickle
except ImportError:
    # Older SDKs have no copy of their own.
    import cloudpickle

FAULTS = ["executor", "harness", "worker", "driver", "server", "store"]
STORE_FAILURE_RATE = 0.02
MIN_FAULT_GAP_SECONDS = 30
MAX_FAULT_GAP_SECONDS = 90
MAX_OUTAGE_SECONDS = 50
MAX_CATCH_UP_SECONDS = 600
SAMPLE_SECONDS = 2
PERIODS = 5

Sample = dict[str, float]


class FaultSchedule:
    """Injects one fault at a time. Each kind comes once, in a random order, before any comes again."""

    def __init__(self, cluster: Cluster, seed: int) -> None:
        self.injected: collections.Counter[str] = collections.Counter()
        self._cluster = cluster
        self._random = random.Random(seed)
        self._upcoming: list[str] = []
        self._next_at = time.monotonic() + MAX_FAULT_GAP_SECONDS
        self._outage_ends_at = 0.0

    def end_outage_if_due(self) -> None:
        if time.monotonic() >= self._outage_ends_at:
            self._cluster.outage_file.unlink(missing_ok=True)

    def inject_if_due(self) -> None:
        if time.monotonic() < self._next_at:
            return
        if not self._upcoming:
            self._upcoming = self._random.sample(FAULTS, len(FAULTS))

        # The process may still be starting after the last fault, and is then killed once it is there.
        if self._try_inject(self._upcoming[-1]):
            fault = self._upcoming.pop()
            self.injected[fault] += 1
            print(f"{time.strftime('%H:%M:%S')} Fault: {fault}", flush=True)
            self._next_at = time.monotonic() + self._random.uniform(MIN_FAULT_GAP_SECONDS, MAX_FAULT_GAP_SECONDS)

    def _try_inject(self, fault: str) -> bool:
        if fault == "store":
            self._cluster.outage_file.touch()
            self._outage_ends_at = time.monotonic() + self._random.uniform(1, MAX_OUTAGE_SECONDS)
            return True

        if fault == "server":
            self._cluster.kill_server()
            self._cluster.start_server()
            return True

        candidates = self._cluster.processes(fault)
        if not candidates:
            return False
        try:
            os.kill(self._random.choice(candidates), signal.SIGKILL)
        except ProcessLookupError:
            return False
        return True


def count_files(folder: Path) -> int:
    return sum(len(files) for _, _, files in os.walk(folder))


def measure(cluster: Cluster, round_millis: int) -> Sample:
    """For each kind of process, the sample has the largest figure among those that are running."""
    sample: Sample = {"round ms": round_millis, "checkpoint files": count_files(cluster.checkpoints)}
    sample["local files"] = count_files(cluster.scratch) + count_files(cluster.folder / "data")
    for kind in ["server", *MARKERS]:
        for pid in cluster.processes(kind):
            try:
                pages = int(next(read_process_tree(pid))[RESIDENT_PAGES_FIELD])
                descriptors = len(os.listdir(f"/proc/{pid}/fd"))
            except (OSError, StopIteration):
                # The process has just ended.
                continue
            sample[f"{kind} MB"] = max(sample.get(f"{kind} MB", 0), pages * os.sysconf("SC_PAGE_SIZE") / 1_000_000)
            sample[f"{kind} descriptors"] = max(sample.get(f"{kind} descriptors", 0), descriptors)
    return sample


def print_medians(samples: list[Sample]) -> None:
    print(f"Medians in each of {PERIODS} equal periods:")
    length = len(samples) // PERIODS
    for name in dict.fromkeys(name for sample in samples for name in sample):
        cells = []
        for period in range(PERIODS):
            values = [sample[name] for sample in samples[period * length:(period + 1) * length] if name in sample]
            cells.append(f"{statistics.median(values):8.0f}" if values else " " * 8)
        print(name.ljust(22) + "".join(cells))


def submit(cluster: Cluster, seconds: int, output: Path) -> str:
    """Returns the job's id. The harnesses run on the executors, and cannot import this folder's modules."""
    cloudpickle.register_pickle_by_value(ledger)
    pipeline = beam.Pipeline(options=PipelineOptions([
        "--runner=PortableRunner",
        f"--job_endpoint=localhost:{cluster.job_port}",
        "--environment_type=beam:env:harness_subprocess_python:v1",
        f"--environment_config={sys.executable} -m apache_beam.runners.worker.sdk_worker_main",
        "--pickle_library=cloudpickle",
        "--streaming",
        f"--checkpoint_dir=flaky://{cluster.checkpoints}",
    ]))
    ledger.build(pipeline, seconds, output)
    pipeline.run()
    return str(cluster.api("jobs")["jobs"][0]["id"])


def run(cluster: Cluster, arguments: argparse.Namespace) -> list[str]:
    """Returns what went wrong."""
    seconds = round(arguments.minutes * 60)
    output = cluster.folder / "output"
    job_id = submit(cluster, seconds, output)
    input_ends_at = time.monotonic() + seconds
    faults = FaultSchedule(cluster, arguments.seed)
    samples = []
    details = cluster.api(f"jobs/{job_id}")
    while not details["job"]["ended"] and time.monotonic() < input_ends_at + MAX_CATCH_UP_SECONDS:
        time.sleep(SAMPLE_SECONDS)
        faults.end_outage_if_due()
        if not arguments.no_faults and time.monotonic() < input_ends_at:
            faults.inject_if_due()
        details = cluster.api(f"jobs/{job_id}")
        if details["lastRoundMillis"]:
            samples.append(measure(cluster, details["lastRoundMillis"]))

    print(f"The job is {details['job']['state']}, {time.monotonic() - input_ends_at:.0f} s after its last record arrived.")
    print(f"Faults: {dict(faults.injected)}")
    print_medians(samples)
    problems = ledger.check(seconds, output)
    if details["job"]["state"] != "DONE":
        problems.append(f"The job did not end as DONE: {details['job']['error']}")
    return problems


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench faults", description=__doc__)
    parser.add_argument("--minutes", type=float, default=30, help="for how long records arrive")
    parser.add_argument("--seed", type=int, default=1, help="chooses the order and the times of the faults")
    parser.add_argument("--no-faults", action="store_true", help="shows whether processes that are never restarted stay level")
    arguments = parser.parse_args()
    logging.disable(logging.ERROR)

    folder = Path(tempfile.mkdtemp(prefix="faults-"))
    print(f"Beam {beam.__version__}. The logs and the output are kept in {folder}.", flush=True)
    cluster = Cluster(folder, store_failure_rate=0 if arguments.no_faults else STORE_FAILURE_RATE)
    try:
        cluster.start()
        problems = run(cluster, arguments)
    finally:
        cluster.stop()

    if problems:
        sys.exit("\n".join(problems))
    print("Every total is exact, and each line was written once.")


if __name__ == "__main__":
    main()
