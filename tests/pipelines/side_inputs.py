"""Side inputs that change while a stream runs."""
import apache_beam as beam
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms.trigger import AccumulationMode, AfterCount, Repeatedly
from apache_beam.transforms.window import GlobalWindows

from rig import IN_SUBPROCESS


def on_each_element(mode):
    return beam.WindowInto(GlobalWindows(), trigger=Repeatedly(AfterCount(1)), accumulation_mode=mode)


def one_at_a_time(*elements):
    stream = TestStream()
    for element in elements:
        stream = stream.add_elements([element])
    return stream.advance_watermark_to_infinity()


def check_that_a_global_side_input_refreshes(rig, *options):
    """This is how RunInference is given a new model."""
    seen = rig.recorder()
    with rig.pipeline("--streaming", "--allow_unsafe_triggers", *options) as pipeline:
        versions = pipeline | one_at_a_time(1, 2, 3)
        newest = versions | on_each_element(AccumulationMode.DISCARDING) | beam.CombineGlobally(max).without_defaults()
        versions | beam.Map(lambda _, version: seen.add(version), beam.pvalue.AsSingleton(newest))

    assert seen.values() == [1, 2, 3], seen.values()


def test_a_global_side_input_refreshes_under_loopback(rig):
    check_that_a_global_side_input_refreshes(rig)


def test_a_global_side_input_refreshes_in_a_subprocess(rig):
    check_that_a_global_side_input_refreshes(rig, *IN_SUBPROCESS)


def double_count(word, count) -> tuple[str, int]:
    return word, 2 * count


def test_a_dict_of_running_counts_keeps_the_keys_that_did_not_fire(rig):
    seen = rig.recorder()
    with rig.pipeline("--streaming", "--allow_unsafe_triggers") as pipeline:
        words = pipeline | one_at_a_time("a", "b", "a") | beam.Map(str).with_output_types(str)
        counts = words | on_each_element(AccumulationMode.ACCUMULATING) | beam.combiners.Count.PerElement()
        doubled = counts | beam.MapTuple(double_count)
        words | beam.Map(lambda _, *tables: seen.add(tables), beam.pvalue.AsDict(counts), beam.pvalue.AsDict(doubled))

    expected = [{"a": 1}, {"a": 1, "b": 1}, {"a": 2, "b": 1}]
    seen_counts, seen_doubled = zip(*seen.values())
    assert list(seen_counts) == expected, seen.values()
    assert seen_doubled[-1] == {"a": 4, "b": 2}, seen.values()


class MinAndMax(beam.CombineFn):
    def create_accumulator(self):
        return []

    def add_input(self, numbers, number):
        return [*numbers, number]

    def merge_accumulators(self, accumulators):
        return [number for numbers in accumulators for number in numbers]

    def extract_output(self, numbers) -> tuple[object, object]:
        return min(numbers), max(numbers)


def test_a_pair_from_a_global_combine_stays_a_singleton(rig):
    seen = rig.recorder()
    with rig.pipeline("--streaming", "--allow_unsafe_triggers") as pipeline:
        numbers = pipeline | one_at_a_time(5, 3, 9)
        running = numbers | on_each_element(AccumulationMode.ACCUMULATING)
        bounds = running | beam.CombineGlobally(MinAndMax()).without_defaults()
        numbers | beam.Map(lambda _, pair: seen.add(pair), beam.pvalue.AsSingleton(bounds))

    assert seen.values() == [[5, 5], [3, 5], [3, 9]], seen.values()
