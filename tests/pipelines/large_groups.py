"""Groups that are larger than the server allows one element to be. That limit is the test's argument."""
import apache_beam as beam
from apache_beam.transforms.userstate import BagStateSpec

from rig import STREAMING, Seconds, wait_for

VALUE_BYTES = 500_000


def value_count_over_the_limit(rig):
    max_element_size = int(rig.arguments[0])
    return max_element_size // VALUE_BYTES + 10


def pairs_of_one_key(count):
    for _ in range(count):
        yield 0, bytes(VALUE_BYTES)


def count_values(group, *unused_side_inputs):
    _, values = group
    return sum(1 for _ in values)


class CountWithState(beam.DoFn):
    UNUSED = BagStateSpec("unused", beam.coders.VarIntCoder())

    def process(self, group, unused=beam.DoFn.StateParam(UNUSED)):
        yield count_values(group)


def test_a_large_group_reaches_readers_in_later_stages(rig):
    count = value_count_over_the_limit(rig)
    counts = rig.recorder()
    with rig.pipeline() as pipeline:
        pairs = pipeline | beam.Impulse() | beam.FlatMap(lambda _: pairs_of_one_key(count)).with_output_types(tuple[int, bytes])
        groups = pairs | beam.GroupByKey()
        fused = groups | "Fused" >> beam.Map(count_values)
        readers = [
            fused,
            groups | beam.Reshuffle() | "Reshuffled" >> beam.Map(count_values),
            groups | beam.ParDo(CountWithState()),
            groups | "After the fused one" >> beam.Map(count_values, beam.pvalue.AsSingleton(fused)),
        ]
        readers | beam.Flatten() | beam.Map(counts.add)

    assert counts.values() == [count] * 4, counts.values()


def test_a_large_group_of_a_stream_reaches_a_reader_with_a_side_input(rig):
    count = value_count_over_the_limit(rig)
    read = rig.recorder()
    counts = rig.recorder()

    def large_group(second):
        yield from pairs_of_one_key(count)
        read.add(second)

    pipeline = rig.pipeline(*STREAMING, "--allow_unsafe_triggers")
    groups = pipeline | Seconds(large_group, last_second=0, element_type=tuple[int, bytes]) | beam.GroupByKey()
    side_input = beam.pvalue.AsList(pipeline | beam.Create([1]))
    groups | beam.Map(count_values, side_input) | beam.Map(counts.add)
    job = rig.submit(pipeline)
    wait_for(read.values, "the source has been read")

    assert job.drain() == "DRAINED", job.messages()
    assert counts.values() == [count], counts.values()
