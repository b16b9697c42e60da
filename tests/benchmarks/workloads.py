"""The Python pipelines that scripts/bench times. Each takes a pipeline, a scale and a scratch folder, and checks its own result.

The first line of each docstring gives the size at scale 1. docs/performance.md has the figures.
"""
import itertools
import os
import random
from pathlib import Path
from typing import Callable, Iterable, Iterator

import apache_beam as beam
from apache_beam.io.restriction_trackers import OffsetRange, OffsetRestrictionTracker
from apache_beam.transforms import userstate, window

Workload = Callable[[beam.Pipeline, float, Path], None]

WORKLOADS: dict[str, Workload] = {}

# Records are made in this many parts, so that a runner is free to make them in parallel.
PARTS = 8


def workload(function: Workload) -> Workload:
    WORKLOADS[function.__name__] = function
    return function


def numbers(pipeline: beam.Pipeline, count: int, label: str = "Numbers") -> beam.PCollection:
    """The integers from 0 up to count, made inside the pipeline so that they are not part of the submitted graph."""
    parts = pipeline | f"{label} parts" >> beam.Create(range(PARTS))
    return parts | label >> beam.FlatMap(lambda part: range(part, count, PARTS)).with_output_types(int)


def require_total(counts: beam.PCollection, expected: int) -> None:
    """Fails the job unless the counts add up, so that a runner cannot gain time by losing data."""

    def check(total: int) -> None:
        if total != expected:
            raise AssertionError(f"The total is {total}, and should be {expected}.")

    counts | "Total" >> beam.CombineGlobally(sum) | "Check" >> beam.Map(check)


def count_values(key: object, values: Iterable[object]) -> int:
    count = 0
    for _ in values:
        count += 1
    return count


def group_random_bytes(pipeline: beam.Pipeline, records: int, keys: int, value_bytes: int) -> None:
    """Random values do not compress, so all their bytes are moved."""
    pairs = numbers(pipeline, records) | beam.Map(lambda n: (n % keys, os.urandom(value_bytes))).with_output_types(tuple[int, bytes])
    require_total(pairs | beam.GroupByKey() | beam.MapTuple(count_values), records)


@workload
def tiny(pipeline: beam.Pipeline, scale: float, folder: Path) -> None:
    """Ten elements, which shows the fixed cost of a job."""
    group_random_bytes(pipeline, records=10, keys=3, value_bytes=1)


@workload
def wordcount(pipeline: beam.Pipeline, scale: float, folder: Path) -> None:
    """One million words, from a text file to text files."""
    words_per_line = 8
    lines = int(125_000 * scale)
    vocabulary = [f"word{rank}" for rank in range(1, 30_001)]

    # As in real text, a word's frequency is inversely proportional to its rank.
    weights = list(itertools.accumulate(1 / rank for rank in range(1, len(vocabulary) + 1)))
    generator = random.Random(1)
    text = folder / "text"
    with text.open("w") as file:
        for _ in range(lines):
            file.write(" ".join(generator.choices(vocabulary, cum_weights=weights, k=words_per_line)) + "\n")

    words = pipeline | beam.io.ReadFromText(str(text)) | beam.FlatMap(lambda line: line.split()).with_output_types(str)
    counts = words | beam.combiners.Count.PerElement()
    counts | beam.MapTuple(lambda word, count: f"{word} {count}") | beam.io.WriteToText(str(folder / "counts"))
    require_total(counts | beam.Values(), lines * words_per_line)


@workload
def small_records(pipeline: beam.Pipeline, scale: float, folder: Path) -> None:
    """One million records of 100 bytes, grouped under 200,000 keys."""
    group_random_bytes(pipeline, records=int(1_000_000 * scale), keys=max(1, int(200_000 * scale)), value_bytes=100)


@workload
def large_records(pipeline: beam.Pipeline, scale: float, folder: Path) -> None:
    """400 MB in records of 8 kB, grouped under 5,000 keys."""
    group_random_bytes(pipeline, records=int(50_000 * scale), keys=5_000, value_bytes=8_000)


@workload
def one_key(pipeline: beam.Pipeline, scale: float, folder: Path) -> None:
    """The same 400 MB, grouped under one key."""
    group_random_bytes(pipeline, records=int(50_000 * scale), keys=1, value_bytes=8_000)


@workload
def sessions(pipeline: beam.Pipeline, scale: float, folder: Path) -> None:
    """200,000 events of 2,000 users, merged into sessions of ten events."""
    events = int(200_000 * scale)
    users = 2_000

    def event(n: int) -> window.TimestampedValue:
        # A user's events come one second apart, with a pause of 100 seconds after every tenth.
        index = n // users
        return window.TimestampedValue((n % users, n), index + index // 10 * 100)

    grouped = (
        numbers(pipeline, events)
        | beam.Map(event).with_output_types(tuple[int, int])
        | "Sessions" >> beam.WindowInto(window.Sessions(30))
        | beam.GroupByKey()
    )
    require_total(grouped | beam.MapTuple(count_values) | "Global" >> beam.WindowInto(window.GlobalWindows()), events)


@workload
def side_input(pipeline: beam.Pipeline, scale: float, folder: Path) -> None:
    """5,000 look-ups in a side input of 200,000 keys."""
    entries = int(200_000 * scale)
    lookups = int(5_000 * scale)
    table = numbers(pipeline, entries, "Keys") | "Entries" >> beam.Map(lambda n: (n, 1)).with_output_types(tuple[int, int])
    found = numbers(pipeline, lookups) | beam.Map(lambda n, side: sum(side[n * 37 % entries]), beam.pvalue.AsMultiMap(table))
    require_total(found, lookups)


class BufferUntilTimer(beam.DoFn):
    BUFFER = userstate.BagStateSpec("buffer", beam.coders.VarIntCoder())
    FLUSH = userstate.TimerSpec("flush", beam.TimeDomain.WATERMARK)

    def process(self, pair, buffer=beam.DoFn.StateParam(BUFFER), flush=beam.DoFn.TimerParam(FLUSH)) -> None:
        buffer.add(pair[1])
        flush.set(0)

    @userstate.on_timer(FLUSH)
    def on_flush(self, buffer=beam.DoFn.StateParam(BUFFER)) -> Iterator[int]:
        yield len(list(buffer.read()))


@workload
def user_state(pipeline: beam.Pipeline, scale: float, folder: Path) -> None:
    """30,000 elements under 3,000 keys, each of which has a bag and a timer."""
    elements = int(30_000 * scale)
    pairs = numbers(pipeline, elements) | beam.Map(lambda n: (n // 10, n)).with_output_types(tuple[int, int])
    require_total(pairs | beam.ParDo(BufferUntilTimer()), elements)


class ReadRange(beam.DoFn, beam.RestrictionProvider):
    """A splittable DoFn that emits the integers below its element, in restrictions of 500."""

    def initial_restriction(self, end: int) -> OffsetRange:
        return OffsetRange(0, end)

    def split(self, end: int, restriction: OffsetRange) -> Iterable[OffsetRange]:
        return restriction.split(500)

    def create_tracker(self, restriction: OffsetRange) -> OffsetRestrictionTracker:
        return OffsetRestrictionTracker(restriction)

    def restriction_size(self, end: int, restriction: OffsetRange) -> int:
        return restriction.size()

    def process(self, end: int, tracker=beam.DoFn.RestrictionParam()) -> Iterator[int]:
        for n in itertools.count(tracker.current_restriction().start):
            if not tracker.try_claim(n):
                return
            yield n


@workload
def splits(pipeline: beam.Pipeline, scale: float, folder: Path) -> None:
    """50,000 records from 100 restrictions, grouped, as when a folder of small files is read."""
    records = int(50_000 * scale)
    read = pipeline | beam.Create([records]) | beam.ParDo(ReadRange())
    pairs = read | beam.Map(lambda n: (n % 500, n)).with_output_types(tuple[int, int])
    require_total(pairs | beam.GroupByKey() | beam.MapTuple(count_values), records)
