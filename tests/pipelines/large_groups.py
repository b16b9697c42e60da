"""Groups that are larger than the server allows one element to be. That limit is the test's argument."""
import apache_beam as beam
from apache_beam.transforms.userstate import BagStateSpec

from rig import STREAMING, Seconds, wait_for

VALUE_BYTES = 500_000


def values_for_a_large_group(rig):
    return int(rig.arguments[0]) // VALUE_BYTES + 10


def count_values(group, *unused_side_inputs):
    return sum(1 for _ in group[1])


class CountWithState(beam.DoFn):
    def process(self, group, unused=beam.DoFn.StateParam(BagStateSpec("unused", beam.coders.VarIntCoder()))):
        yield count_values(group)


def test_a_large_group_reaches_readers_in_later_stages(rig):
    count = values_for_a_large_group(rig)
    counts = rig.recorder()
    with rig.pipeline() as pipeline:
        pairs = pipeline | beam.Impulse() | beam.FlatMap(lambda _: ((0, bytes(VALUE_BYTES)) for _ in range(count))).with_output_types(tuple[int, bytes])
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
    count = values_for_a_large_group(rig)
    read = rig.recorder()
    counts = rig.recorder()

    def large_group(second):
        yield from ((0, bytes(VALUE_BYTES)) for _ in range(count))
        read.add(second)

    pipeline = rig.pipeline(*STREAMING, "--allow_unsafe_triggers")
    groups = pipeline | Seconds(large_group, last_second=0, element_type=tuple[int, bytes]) | beam.GroupByKey()
    groups | beam.Map(count_values, beam.pvalue.AsList(pipeline | beam.Create([1]))) | beam.Map(counts.add)
    job = rig.submit(pipeline)
    wait_for(read.values, "the source has been read")

    assert job.drain() == "DRAINED", job.messages()
    assert counts.values() == [count], counts.values()
