"""The simplest batch and streaming pipelines."""
import apache_beam as beam
from apache_beam.transforms.window import FixedWindows

from rig import STREAMING, Seconds, wait_for


def test_a_batch_sums_by_key(rig):
    sums = rig.recorder()
    with rig.pipeline() as pipeline:
        pipeline | beam.Create([("a", 1), ("b", 2), ("a", 3)]) | beam.CombinePerKey(sum) | beam.Map(sums.add)

    assert sorted(sums.values()) == [["a", 4], ["b", 2]], sums.values()


def test_a_stream_emits_a_window_when_the_watermark_passes_it_and_the_rest_on_a_drain(rig):
    sums = rig.recorder()
    pipeline = rig.pipeline(*STREAMING)
    (
        pipeline
        | Seconds(lambda second: [("key", second)], last_second=4)
        | beam.WindowInto(FixedWindows(4))
        | beam.CombinePerKey(sum)
        | beam.Map(sums.add)
    )
    job = rig.submit(pipeline)

    wait_for(sums.values, "the first window has closed")
    assert sums.values() == [["key", 6]], sums.values()

    assert job.drain() == "DRAINED", job.messages()
    assert sums.values() == [["key", 6], ["key", 4]], sums.values()


def fail_in_a_dofn(rig):
    """Shows that the rig reports a failure."""
    with rig.pipeline() as pipeline:
        pipeline | beam.Create([0]) | beam.Map(lambda number: 1 / number)
