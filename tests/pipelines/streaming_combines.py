"""A combine in a stream keeps one accumulator for each key and window, however long that stays open."""
import os

import apache_beam as beam
from apache_beam.metrics import Metrics, MetricsFilter
from apache_beam.runners.worker.statesampler import get_current_instruction_id
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms.trigger import AccumulationMode, AfterCount, AfterProcessingTime, AfterWatermark, Repeatedly
from apache_beam.transforms.window import FixedWindows, GlobalWindows, Sessions, TimestampCombiner, TimestampedValue

from rig import STREAMING, Seconds, wait_for

ACCUMULATING = AccumulationMode.ACCUMULATING
DISCARDING = AccumulationMode.DISCARDING
ROUNDS = 6
SKETCH_BYTES = 5000


class WatchedSum(beam.CombineFn):
    """Gives the sum, and the most accumulators that were ever merged at once on the way to it."""

    def create_accumulator(self):
        return 0, 0

    def add_input(self, accumulator, number):
        Metrics.counter("sums", "added").inc()
        total, widest_merge = accumulator
        return total + number, widest_merge

    def merge_accumulators(self, accumulators):
        totals, widest_merges = zip(*accumulators)
        return sum(totals), max(len(totals), *widest_merges)

    def extract_output(self, accumulator):
        return accumulator


def test_every_kind_of_combine_merges_as_it_goes_and_adds_each_element_once(rig):
    results = rig.recorder()
    stream = TestStream()
    for second in range(1, ROUNDS + 1):
        stream = stream.add_elements([TimestampedValue(("key", second), second)])

    hour = FixedWindows(3600)
    running = beam.WindowInto(GlobalWindows(), Repeatedly(AfterCount(1)), ACCUMULATING)
    per_key = beam.CombinePerKey(WatchedSum())
    combines = {
        "lifted": beam.WindowInto(hour) | per_key,
        "running": running | per_key,
        "discarding": beam.WindowInto(hour, AfterWatermark(early=AfterCount(ROUNDS)), DISCARDING) | per_key,
        "sessions": beam.WindowInto(Sessions(5), timestamp_combiner=TimestampCombiner.OUTPUT_AT_EARLIEST) | per_key,
        "by hand": beam.WindowInto(hour) | beam.GroupByKey() | beam.CombineValues(WatchedSum()),
        "globally": running | beam.Values() | beam.CombineGlobally(WatchedSum()).without_defaults() | beam.WithKeys("key"),
        "fanout": running | beam.CombinePerKey(WatchedSum()).with_hot_key_fanout(2),
    }
    with rig.pipeline("--streaming", "--allow_unsafe_triggers") as pipeline:
        pairs = pipeline | stream.advance_watermark_to_infinity()
        for name, combine in combines.items():
            pairs | name >> combine | f"Record {name}" >> beam.MapTuple(lambda _, result, name=name: results.add([name, *result]))

    last_panes = {name: [total, widest_merge] for name, total, widest_merge in results.values()}
    assert last_panes == dict.fromkeys(combines, [sum(range(ROUNDS + 1)), 2]), last_panes
    counters = pipeline.result.metrics().query(MetricsFilter().with_name("added"))["counters"]
    assert sum(counter.committed for counter in counters) == ROUNDS * len(combines), counters


class Sketch(beam.CombineFn):
    """Its accumulators are large, do not compress, and do not grow."""

    def create_accumulator(self):
        return os.urandom(SKETCH_BYTES)

    def add_input(self, sketch, element):
        return sketch

    def merge_accumulators(self, sketches):
        return min(sketches)

    def extract_output(self, sketch):
        return len(sketch)


def test_the_state_of_a_running_total_does_not_grow(rig):
    sizes = rig.recorder()
    panes = 15
    pipeline = rig.pipeline(*STREAMING)
    pairs = pipeline | Seconds(lambda _: [(0, 1)], element_type=tuple[int, int])
    running = pairs | beam.WindowInto(GlobalWindows(), Repeatedly(AfterProcessingTime(0)), ACCUMULATING)
    running | beam.CombinePerKey(Sketch()) | beam.Values() | beam.Map(sizes.add)

    job = rig.submit(pipeline)
    wait_for(lambda: len(sizes.values()) >= panes or job.details()["job"]["ended"], "the total has fired many times")
    state_bytes = sum(stage["stateBytes"] for stage in job.details()["stages"])

    assert job.cancel() == "CANCELLED", job.messages()
    assert SKETCH_BYTES <= state_bytes < 4 * SKETCH_BYTES, state_bytes


class BundlesThatAdd(beam.CombineFn):
    """Gives the ids of the bundles in which it added an input."""

    def create_accumulator(self):
        return set()

    def add_input(self, bundles, element):
        return bundles | {get_current_instruction_id()}

    def merge_accumulators(self, accumulators):
        return set().union(*accumulators)

    def extract_output(self, bundles):
        return list(bundles)


def test_the_sdk_is_called_once_for_all_the_keys_of_a_task(rig):
    bundles = rig.recorder()
    keys = 300
    stream = TestStream().add_elements([TimestampedValue((key, 1), 1) for key in range(keys)]).advance_watermark_to_infinity()
    not_lifted = beam.WindowInto(FixedWindows(60), timestamp_combiner=TimestampCombiner.OUTPUT_AT_LATEST)
    with rig.pipeline("--streaming", "--key_groups=64") as pipeline:
        pipeline | stream | not_lifted | beam.CombinePerKey(BundlesThatAdd()) | beam.FlatMap(lambda pair: pair[1]) | beam.Map(bundles.add)

    assert len(bundles.values()) == keys, bundles.values()
    assert None not in bundles.values() and len(set(bundles.values())) <= 8, set(bundles.values())
