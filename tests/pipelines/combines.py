"""What CombineFns rely on, whether the runner lifts them or not."""
import apache_beam as beam
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms.trigger import AccumulationMode, AfterCount, AfterWatermark
from apache_beam.transforms.window import FixedWindows, Sessions, SlidingWindows, TimestampCombiner, TimestampedValue


def record_by_name(recorder, collections):
    """Records [name, value] for each key-value pair of each named PCollection."""
    for name, collection in collections.items():
        collection | f"Record {name}" >> beam.MapTuple(lambda _, value, name=name: recorder.add([name, value]))


def early_firing_windows(element_count, mode):
    return beam.WindowInto(FixedWindows(60), trigger=AfterWatermark(early=AfterCount(element_count)), accumulation_mode=mode)


def at_least(values, floor):
    return max(max(values), floor)


def test_no_combine_is_given_the_empty_pane_after_an_early_one(rig):
    results = rig.recorder()
    stream = TestStream().add_elements([TimestampedValue(("key", 4), 1)])
    stream = stream.advance_watermark_to(100).advance_watermark_to_infinity()
    with rig.pipeline("--streaming", "--allow_unsafe_triggers") as pipeline:
        pairs = pipeline | stream | early_firing_windows(1, AccumulationMode.DISCARDING)
        floor = beam.pvalue.AsSingleton(pipeline | beam.Create([0]))
        record_by_name(results, {
            "by hand": pairs | "Group by hand" >> beam.GroupByKey() | beam.CombineValues(max),
            "fanout": pairs | "Fanout" >> beam.CombinePerKey(max).with_hot_key_fanout(2),
            "group": pairs | beam.GroupByKey() | beam.MapTuple(lambda key, values: (key, list(values))),
            "max": pairs | beam.CombinePerKey(max),
            "mean": pairs | beam.combiners.Mean.PerKey(),
            "sample": pairs | beam.combiners.Sample.FixedSizePerKey(1),
            "side input": pairs | "With a side input" >> beam.CombinePerKey(at_least, floor),
            "top": pairs | beam.combiners.Top.PerKey(1),
        })

    # A plain GroupByKey still gets its empty on-time pane.
    expected = [
        ["by hand", 4],
        ["fanout", 4],
        ["group", []],
        ["group", [4]],
        ["max", 4],
        ["mean", 4.0],
        ["sample", [4]],
        ["side input", 4],
        ["top", [4]],
    ]
    assert sorted(results.values()) == expected, sorted(results.values())


def add_window_and_timestamp(pair, window=beam.DoFn.WindowParam, timestamp=beam.DoFn.TimestampParam):
    key, total = pair
    return key, [int(window.start), int(window.end), int(timestamp), total]


def test_a_lifted_combine_keeps_windows_and_timestamps(rig):
    results = rig.recorder()
    windowings = {
        "earliest": beam.WindowInto(FixedWindows(100), timestamp_combiner=TimestampCombiner.OUTPUT_AT_EARLIEST),
        "latest": beam.WindowInto(FixedWindows(100), timestamp_combiner=TimestampCombiner.OUTPUT_AT_LATEST),
        "sessions": beam.WindowInto(Sessions(5)),
        "sliding": beam.WindowInto(SlidingWindows(40, 20)),
    }
    with rig.pipeline() as pipeline:
        pairs = pipeline | beam.Create([1, 4, 30]) | beam.Map(lambda second: TimestampedValue(("key", second), second))
        for name, windowing in windowings.items():
            sums = pairs | name >> windowing | f"Sum {name}" >> beam.CombinePerKey(sum)
            described = sums | f"Describe {name}" >> beam.Map(add_window_and_timestamp)
            record_by_name(results, {name: described})

    expected = [
        ["earliest", [0, 100, 1, 35]],
        ["latest", [0, 100, 30, 35]],
        ["sessions", [1, 9, 8, 5]],
        ["sessions", [30, 35, 34, 30]],
        ["sliding", [-20, 20, 19, 5]],
        ["sliding", [0, 40, 39, 35]],
        ["sliding", [20, 60, 59, 30]],
    ]
    assert sorted(results.values()) == expected, sorted(results.values())


class SumAfterSetup(beam.CombineFn):
    """Like a CombineFn that opens a client, it works only after its setup."""

    def setup(self):
        self.zero = 0

    def create_accumulator(self):
        return self.zero

    def add_input(self, total, number):
        return self.zero + total + number

    def merge_accumulators(self, totals):
        return sum(totals, self.zero)

    def extract_output(self, total):
        return self.zero + total


def test_each_step_of_a_lifted_combine_is_set_up_and_an_empty_input_gives_the_default(rig):
    totals = rig.recorder()
    with rig.pipeline() as pipeline:
        numbers = pipeline | beam.Create(range(10))
        numbers | "All" >> beam.CombineGlobally(SumAfterSetup()) | "Record all" >> beam.Map(totals.add)
        nothing = numbers | beam.Filter(lambda _: False)
        nothing | "None" >> beam.CombineGlobally(SumAfterSetup()) | "Record none" >> beam.Map(totals.add)

    assert sorted(totals.values()) == [0, 45], totals.values()


def test_a_count_trigger_counts_elements_and_not_accumulators(rig):
    panes = rig.recorder()
    stream = TestStream().add_elements([("key", 1)] * 3).add_elements([("key", 1)]).advance_watermark_to_infinity()
    every_three = early_firing_windows(3, AccumulationMode.ACCUMULATING)
    with rig.pipeline("--streaming", "--allow_unsafe_triggers") as pipeline:
        pairs = pipeline | stream | beam.Map(lambda pair: TimestampedValue(pair, 1))
        pairs | every_three | beam.CombinePerKey(sum) | beam.Values() | beam.Map(panes.add)

    assert panes.values() == [3, 4], panes.values()
