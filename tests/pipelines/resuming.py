"""A stream is changed in the middle of a window, and goes on from its checkpoint or from the job that it updates."""
import json
import re
import sys

import apache_beam as beam
from apache_beam.io.restriction_trackers import OffsetRange, OffsetRestrictionTracker
from apache_beam.transforms.userstate import CombiningValueStateSpec
from apache_beam.transforms.window import FixedWindows

from rig import STREAMING, Seconds, wait_for


def submit(rig, joined, last_second, side_window=10, side_type=str, adds_steps=False):
    """Joins the numbers of each ten seconds with a side input of the same numbers, as text.

    Returns the job, and a recorder of the numbers that are in its checkpoints.
    """
    def join(group, texts):
        _, numbers_of_window = group
        joined.add([sorted(numbers_of_window), sorted(texts)])

    pipeline = rig.pipeline(*STREAMING, f"--checkpoint_dir={rig.folder / 'checkpoints'}")
    if adds_steps:
        pipeline | "Another root" >> beam.Create([1]) | "Its step" >> beam.Map(abs)
    numbers = pipeline | Seconds(lambda second: [second], last_second, element_type=int)
    side = (
        numbers
        | "Text" >> beam.Map(lambda number: str(number)).with_output_types(side_type)
        | "Side window" >> beam.WindowInto(FixedWindows(side_window))
    )
    pairs = numbers | "Key" >> beam.Map(lambda number: (0, number)).with_output_types(tuple[int, int])
    groups = pairs | "Main window" >> beam.WindowInto(FixedWindows(10)) | beam.GroupByKey()
    if adds_steps:
        side = side | "Before the side input" >> beam.Map(str).with_output_types(side_type)
        groups = groups | "After the grouping" >> beam.Filter(bool)
        pairs | "Short window" >> beam.WindowInto(FixedWindows(5)) | "Another sum" >> beam.CombinePerKey(sum)
    groups | "Join" >> beam.Map(join, beam.pvalue.AsList(side))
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

    assert_resumes(rig, joined)


def assert_resumes(rig, joined, **changes):
    job, committed = submit(rig, joined, last_second=19, **changes)
    wait_for(lambda: 19 in committed.values(), "second 19 is in a checkpoint")
    assert job.drain() == "DRAINED", job.messages()
    windows = [range(0, 10), range(10, 20)]
    expected = [[list(window), [str(number) for number in window]] for window in windows]
    assert joined.values() == expected, joined.values()


def test_added_steps_leave_the_state_as_it_was(rig):
    joined = rig.recorder()
    cancel_at_second_14(rig, joined)

    assert_resumes(rig, joined, adds_steps=True)


def test_data_files_without_a_manifest_are_reported(rig):
    joined = rig.recorder()
    cancel_at_second_14(rig, joined)
    for manifest in (rig.folder / "checkpoints").glob("checkpoint-*"):
        manifest.unlink()

    job, _ = submit(rig, joined, last_second=0)

    wait_for(lambda: f"{rig.folder / 'checkpoints'} has data files but no checkpoint" in job.messages(), "the job has warned")
    assert job.cancel() == "CANCELLED", job.messages()


class Endless(beam.RestrictionProvider):
    def initial_restriction(self, element):
        return OffsetRange(0, sys.maxsize)

    def create_tracker(self, restriction):
        return OffsetRestrictionTracker(restriction)

    def restriction_size(self, element, restriction):
        return 1


def resume_with_topic(rig, topic, *options):
    """Runs a source whose settings come from a Create, and returns the job's warnings and the topics that it read."""
    class Describe(beam.DoFn):
        """Each call of this function makes a new class, whose pickle has a new random id."""

        def process(self, name):
            yield {"topic": name}

    class Read(beam.DoFn):
        @beam.DoFn.unbounded_per_element()
        def process(self, settings, tracker=beam.DoFn.RestrictionParam(Endless())):
            if tracker.try_claim(tracker.current_restriction().start):
                yield settings["topic"]
                tracker.defer_remainder()

    read = rig.recorder()
    pipeline = rig.pipeline(*STREAMING, f"--checkpoint_dir={rig.folder / 'checkpoints'}", "--pickle_library=cloudpickle", *options)
    topics = pipeline | beam.Create([topic]) | beam.ParDo(Describe()) | "Read" >> beam.ParDo(Read())
    topics | beam.ParDo(RecordWhenCommitted(read))
    job = rig.submit(pipeline)
    wait_for(read.values, "the source has been read")
    assert job.cancel() == "CANCELLED", job.messages()
    return job.messages(), set(read.values())


def test_changed_source_settings_are_reported_and_can_be_taken_up(rig):
    resume_with_topic(rig, "orders")

    warnings, _ = resume_with_topic(rig, "orders")
    assert "differ" not in warnings, warnings

    warnings, topics = resume_with_topic(rig, "payments")
    assert "The settings of the source 'Read' differ" in warnings, warnings
    assert topics == {"orders"}, topics

    warnings, topics = resume_with_topic(rig, "payments", '--transform_name_mapping={"Read": ""}')
    assert "differ" not in warnings, warnings
    assert topics == {"payments"}, topics


class AddInState(beam.DoFn):
    """Emits how many numbers it has seen, and their sum."""

    COUNT = CombiningValueStateSpec("count", beam.coders.PickleCoder(), sum)
    TOTAL = CombiningValueStateSpec("total", beam.coders.PickleCoder(), sum)

    def process(self, pair, count=beam.DoFn.StateParam(COUNT), total=beam.DoFn.StateParam(TOTAL)):
        count.add(1)
        total.add(pair[1])
        yield [count.read(), total.read()]


class Totals(beam.PTransform):
    """Adds numbers up twice: in state, and in a window that only a drain closes."""

    def __init__(self, in_state, in_window):
        super().__init__()
        self.in_state = in_state
        self.in_window = in_window

    def expand(self, pairs):
        pairs | "In state" >> beam.ParDo(AddInState()) | "Record the state" >> beam.Map(self.in_state.add)
        sums = pairs | beam.WindowInto(FixedWindows(10**9)) | beam.CombinePerKey(sum) | beam.Values()
        return sums | "Record the window" >> beam.Map(self.in_window.add)


def test_an_update_that_adds_a_stateful_branch_and_renames_another_keeps_exact_totals(rig):
    in_state, in_window, added = rig.recorder(), rig.recorder(), rig.recorder()

    def start(name, *options):
        pipeline = rig.pipeline(*STREAMING, f"--job_name={rig.folder.name}", f"--checkpoint_dir={rig.folder / 'checkpoints'}", *options)
        pairs = pipeline | Seconds(lambda second: [(0, second)], element_type=tuple[int, int]) | beam.Reshuffle()
        pairs | name >> Totals(in_state, in_window)
        if options:
            pairs | "Added" >> beam.ParDo(AddInState()) | "Record the added" >> beam.Map(added.add)
        return rig.submit(pipeline)

    old = start("Totals")
    wait_for(lambda: len(in_state.values()) >= 10, "the old job has read ten seconds")
    new = start("Sums", "--update", f"--transform_name_mapping={json.dumps({'Totals': 'Sums'})}")
    assert old.wait() == "UPDATED", old.messages() + new.messages()
    seen_by_old = len(in_state.values())
    wait_for(lambda: len(added.values()) >= 10, "the new job has read ten seconds")
    assert new.drain() == "DRAINED", new.messages()

    # The source ran on through the update. Each of its seconds counts once, and the added branch has those after the update.
    count, total = in_state.values()[-1]
    assert [count_so_far for count_so_far, _ in in_state.values()] == list(range(1, count + 1)), in_state.values()
    assert [total] == in_window.values() == [sum(range(count))], (total, in_window.values(), count)
    added_count, added_total = added.values()[-1]
    assert count - added_count >= seen_by_old >= 10, (count, added_count, seen_by_old)
    assert added_total == sum(range(count - added_count, count)), added.values()
    assert re.search("The stream paused for [0-9]+ ms", new.messages("info")), new.messages("info")
