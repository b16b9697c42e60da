"""A stream is cancelled in the middle of a window, changed, and resumed from its checkpoint."""
import re

import apache_beam as beam
from apache_beam.transforms.window import FixedWindows

from rig import STREAMING, Seconds, wait_for


def submit(rig, joined, last_second, side_window=10, side_type=str):
    """Joins the numbers of each ten seconds with a side input of the same numbers, as text.

    Returns the job, and a recorder of the numbers that are in its checkpoints.
    """
    def join(group, texts):
        _, numbers_of_window = group
        joined.add([sorted(numbers_of_window), sorted(texts)])

    pipeline = rig.pipeline(*STREAMING, f"--checkpoint_dir={rig.folder / 'checkpoints'}")
    numbers = pipeline | Seconds(lambda second: [second], last_second, element_type=int)
    side = (
        numbers
        | "Text" >> beam.Map(lambda number: str(number)).with_output_types(side_type)
        | "Side window" >> beam.WindowInto(FixedWindows(side_window))
    )
    (
        numbers
        | "Key" >> beam.Map(lambda number: (0, number)).with_output_types(tuple[int, int])
        | "Main window" >> beam.WindowInto(FixedWindows(10))
        | beam.GroupByKey()
        | "Join" >> beam.Map(join, beam.pvalue.AsList(side))
    )
    committed = rig.recorder()
    numbers | beam.ParDo(RecordWhenCommitted(committed))
    return rig.submit(pipeline), committed


class RecordWhenCommitted(beam.DoFn):
    def __init__(self, recorder):
        self.recorder = recorder

    def process(self, number, finalizer=beam.DoFn.BundleFinalizerParam):
        finalizer.register(lambda: self.recorder.add(number))


def cancel_at_second_14(rig, joined):
    job, committed = submit(rig, joined, last_second=14)
    wait_for(lambda: 14 in committed.values(), "second 14 is in a checkpoint")
    assert job.cancel() == "CANCELLED", job.messages()


def assert_refused(job, reason):
    assert job.wait() == "FAILED"
    assert re.search(f"The side input '.*Side window.*' {reason}", job.messages()), job.messages()


def test_a_changed_side_input_is_refused_and_the_unchanged_pipeline_still_resumes(rig):
    joined = rig.recorder()
    cancel_at_second_14(rig, joined)

    job, _ = submit(rig, joined, last_second=19, side_window=20)
    assert_refused(job, "has a different windowing")

    # The runner sees both a pickle and a string as bytes with a length in front, and must still notice the change.
    job, _ = submit(rig, joined, last_second=19, side_type=object)
    assert_refused(job, "has a different type of coder")

    job, committed = submit(rig, joined, last_second=19)
    wait_for(lambda: 19 in committed.values(), "second 19 is in a checkpoint")
    assert job.drain() == "DRAINED", job.messages()
    windows = [range(0, 10), range(10, 20)]
    expected = [[list(window), [str(number) for number in window]] for window in windows]
    assert joined.values() == expected, joined.values()
