"""The stream that faults.py runs, and the check of its files.

Each record has a unique id. A stateful DoFn numbers the records of each key, and a combine sums the ids of each key in each window.
Both results go to files, so a record that is lost or counted twice shows there.
"""
import collections
import time
from pathlib import Path
from typing import Any, Iterator

import apache_beam as beam
from apache_beam.io import fileio
from apache_beam.io.restriction_trackers import OffsetRange, OffsetRestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.transforms.userstate import CombiningValueStateSpec
from apache_beam.transforms.window import FixedWindows, TimestampedValue
from apache_beam.utils.timestamp import Timestamp

PARTITIONS = 4
RECORDS_PER_SECOND = 25
KEYS = 100
WINDOW_SECONDS = 10


def second_of(record_id: int) -> int:
    return record_id // PARTITIONS // RECORDS_PER_SECOND


class Offsets(beam.RestrictionProvider):
    """An element is a partition's number, and how many records it will have."""

    def initial_restriction(self, element: tuple[int, int]) -> OffsetRange:
        return OffsetRange(0, element[1])

    def create_tracker(self, restriction: OffsetRange) -> OffsetRestrictionTracker:
        return OffsetRestrictionTracker(restriction)

    def restriction_size(self, element: tuple[int, int], restriction: OffsetRange) -> int:
        return restriction.size()


class ReadPartition(beam.DoFn):
    """Records arrive by the clock, whether or not the job is running. Timestamps are seconds since the first."""

    def __init__(self, first_record_at: float) -> None:
        self.first_record_at = first_record_at

    @beam.DoFn.unbounded_per_element()
    def process(
        self,
        element: tuple[int, int],
        tracker: Any = beam.DoFn.RestrictionParam(Offsets()),
        estimator: Any = beam.DoFn.WatermarkEstimatorParam(ManualWatermarkEstimator.default_provider()),
    ) -> Iterator[TimestampedValue]:
        arrived = int((time.time() - self.first_record_at) * RECORDS_PER_SECOND)
        for offset in range(tracker.current_restriction().start, arrived):
            if not tracker.try_claim(offset):
                return
            record_id = offset * PARTITIONS + element[0]
            estimator.set_watermark(Timestamp(second_of(record_id)))
            yield TimestampedValue((record_id % KEYS, record_id), second_of(record_id))
        tracker.defer_remainder()


class NumberRecords(beam.DoFn):
    COUNT = CombiningValueStateSpec("count", sum)

    def process(self, record: tuple[int, int], count: Any = beam.DoFn.StateParam(COUNT)) -> Iterator[str]:
        count.add(1)
        yield f"record {record[1]} {count.read()}"


def format_sum(total: tuple[int, int], window: Any = beam.DoFn.WindowParam) -> str:
    return f"sum {int(window.start)} {total[0]} {total[1]}"


def build(pipeline: beam.Pipeline, seconds: int, output: Path) -> None:
    partitions = pipeline | beam.Create([(partition, seconds * RECORDS_PER_SECOND) for partition in range(PARTITIONS)])
    records = partitions | "Read" >> beam.ParDo(ReadPartition(time.time())).with_output_types(tuple[int, int])
    numbered = records | "Number" >> beam.ParDo(NumberRecords()) | "Window records" >> beam.WindowInto(FixedWindows(WINDOW_SECONDS))
    sums = records | "Window" >> beam.WindowInto(FixedWindows(WINDOW_SECONDS)) | "Sum" >> beam.CombinePerKey(sum) | beam.Map(format_sum)
    (numbered, sums) | beam.Flatten() | "Write" >> fileio.WriteToFiles(str(output))


def check(seconds: int, output: Path) -> list[str]:
    """Prints what the files hold, and returns what is wrong with them."""
    lines = [line.split() for file in output.glob("output*") for line in file.read_text().splitlines()]
    records = [(int(line[1]), int(line[2])) for line in lines if line[0] == "record"]
    sums = sorted((int(line[1]), int(line[2]), int(line[3])) for line in lines if line[0] == "sum")
    ids = range(seconds * RECORDS_PER_SECOND * PARTITIONS)
    print(f"The files have {len(records)} records, of {len(ids)}, and {len(sums)} sums.")

    problems = []
    times_written = collections.Counter(record_id for record_id, _ in records)
    missing = sum(1 for record_id in ids if times_written[record_id] == 0)
    repeated = sum(1 for times in times_written.values() if times > 1)
    if missing or repeated:
        problems.append(f"{missing} records are missing, and {repeated} were written more than once.")

    expected_numbers = sorted((record_id % KEYS, record_id // KEYS + 1) for record_id in ids)
    if sorted((record_id % KEYS, number) for record_id, number in records) != expected_numbers:
        problems.append("The records of some key are not numbered 1, 2, 3 and so on.")

    expected_sums: collections.Counter[tuple[int, int]] = collections.Counter()
    for record_id in ids:
        expected_sums[second_of(record_id) // WINDOW_SECONDS * WINDOW_SECONDS, record_id % KEYS] += record_id
    if sums != sorted((start, key, total) for (start, key), total in expected_sums.items()):
        problems.append("The sums of the windows are wrong.")
    return problems
