"""Measures a source with Kafka's habits: 48 partitions, of which 47 are quiet. Run it with scripts/bench partitions."""
import argparse
import collections
import logging
import statistics
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, Iterator

import apache_beam as beam
from apache_beam.io.restriction_trackers import OffsetRange, OffsetRestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.utils.timestamp import Timestamp

from processes import start_server

PARTITIONS = 48
CONNECT_SECONDS = 1.5
POLL_SECONDS = 2.0
RECORDS_PER_SECOND = 100
WARM_UP_SECONDS = 10


class Offsets(beam.RestrictionProvider):
    def initial_restriction(self, element: int) -> OffsetRange:
        return OffsetRange(0, sys.maxsize)

    def create_tracker(self, restriction: OffsetRange) -> OffsetRestrictionTracker:
        return OffsetRestrictionTracker(restriction)

    def restriction_size(self, element: int, restriction: OffsetRange) -> int:
        return 1


def append_line(path: Path, value: object) -> None:
    with path.open("a") as file:
        file.write(f"{value}\n")


class ReadPartition(beam.DoFn):
    """Emits the time at which each record reached partition 0, so that a record which is read late shows that delay too.

    A reader is kept in the DoFn instance, which is the hardest place for a runner to return a partition to.
    """

    def __init__(self, first_record_at: float, opened: Path) -> None:
        self.first_record_at = first_record_at
        self.opened = opened

    def setup(self) -> None:
        self.connected: set[int] = set()

    @beam.DoFn.unbounded_per_element()
    def process(
        self,
        partition: int,
        tracker: Any = beam.DoFn.RestrictionParam(Offsets()),
        estimator: Any = beam.DoFn.WatermarkEstimatorParam(ManualWatermarkEstimator.default_provider()),
    ) -> Iterator[float]:
        if partition not in self.connected:
            append_line(self.opened, partition)
            time.sleep(CONNECT_SECONDS)
            self.connected.add(partition)

        if partition > 0:
            time.sleep(POLL_SECONDS)
            estimator.set_watermark(Timestamp.now())
            tracker.defer_remainder()
            return

        offset = tracker.current_restriction().start
        while True:
            arrives_at = self.first_record_at + offset / RECORDS_PER_SECOND
            time.sleep(max(0.0, arrives_at - time.time()))
            if not tracker.try_claim(offset):
                return
            estimator.set_watermark(Timestamp.now())
            yield arrives_at
            offset += 1


class RecordDelay(beam.DoFn):
    def __init__(self, delays: Path) -> None:
        self.delays = delays

    def process(self, arrived_at: float) -> None:
        append_line(self.delays, time.time() - arrived_at)


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench partitions", description=__doc__)
    parser.add_argument("--runner", choices=["embedded", "spark"], default="embedded")
    parser.add_argument("--seconds", type=float, default=60, help="how long to measure, after a warm-up")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)

    with tempfile.TemporaryDirectory() as name, start_server(arguments.runner, Path(name), "--slots=2") as server:
        delays = Path(name, "delays")
        opened = Path(name, "opened")
        options = ["--runner=PortableRunner", f"--job_endpoint={server.endpoint}", "--environment_type=LOOPBACK", "--streaming"]
        pipeline = beam.Pipeline(options=PipelineOptions(options))
        records = pipeline | beam.Create(range(PARTITIONS)) | beam.ParDo(ReadPartition(time.time(), opened))
        records | beam.Reshuffle() | beam.ParDo(RecordDelay(delays))
        job = pipeline.run()
        while not delays.exists():
            if job.state == "FAILED":
                job.wait_until_finish()
            time.sleep(0.1)

        time.sleep(WARM_UP_SECONDS)
        warm_up_records = len(delays.read_text().split())
        server_cpu = server.cpu_seconds()
        sdk_cpu = time.process_time()
        time.sleep(arguments.seconds)
        server_cores = (server.cpu_seconds() - server_cpu) / arguments.seconds
        sdk_cores = (time.process_time() - sdk_cpu) / arguments.seconds
        measured = [float(line) for line in delays.read_text().split()[warm_up_records:]]
        openings = collections.Counter(opened.read_text().split())
        job.cancel()

    print(f"Beam {beam.__version__}, on the runner '{arguments.runner}' with 2 slots and a batch interval of 1 s.")
    print(f"Records: {len(measured)}.")
    print(f"Delay: median {statistics.median(measured):.2f} s, 99th percentile {statistics.quantiles(measured, n=100)[-1]:.2f} s.")
    print(f"Readers opened: {openings.total()}, for {len(openings)} partitions.")
    print(f"Cores in use: {server_cores:.3f} by the server and Spark, {sdk_cores:.3f} by the SDK.")


if __name__ == "__main__":
    main()
