"""What Beam's transforms rely on where the runner fuses DoFns, or replaces a Reshuffle."""
import uuid

import apache_beam as beam
from apache_beam.io import fileio
from apache_beam.transforms.window import FixedWindows, TimestampedValue


class RecordAtBundleEnd(beam.DoFn):
    """Like a sink, it has done its work only when its bundle has finished."""

    def __init__(self, recorder):
        self.recorder = recorder

    def start_bundle(self):
        self.pending = []

    def process(self, number):
        self.pending.append(number)
        yield number

    def finish_bundle(self):
        for number in self.pending:
            self.recorder.add(number)


def test_a_side_input_and_a_reshuffle_come_after_the_bundles_that_made_them(rig):
    """File sinks and BigQuery's loads order their steps in these two ways."""
    written = rig.recorder()
    seen = rig.recorder()

    def record_how_many_are_written(_, *unused_side_inputs):
        seen.add(len(written.values()))

    with rig.pipeline() as pipeline:
        start = pipeline | beam.Impulse()
        done = start | beam.FlatMap(lambda _: range(5)) | beam.ParDo(RecordAtBundleEnd(written))
        start | "After the side input" >> beam.Map(record_how_many_are_written, beam.pvalue.AsIter(done))
        done | beam.Reshuffle() | "After the Reshuffle" >> beam.Map(record_how_many_are_written)

    assert seen.values() == [5] * 6, seen.values()


def test_all_readers_of_a_random_value_see_the_same_one(rig):
    """A sink makes its temporary folder's name once, and reads it in several stages."""
    names = rig.recorder()
    with rig.pipeline() as pipeline:
        name = pipeline | beam.Impulse() | beam.Map(lambda _: uuid.uuid4().hex)
        name | "Fused" >> beam.Map(names.add)
        name | beam.Reshuffle() | "Reshuffled" >> beam.Map(names.add)
        (name, name) | beam.Flatten() | "Flattened" >> beam.Map(names.add)
        name | "As a side input" >> beam.Map(lambda _, side: names.add(side), beam.pvalue.AsSingleton(name))

    assert len(names.values()) == 5, names.values()
    assert len(set(names.values())) == 1, names.values()


def test_batches_that_end_with_their_bundle_stay_in_their_windows(rig):
    sums = rig.recorder()
    with rig.pipeline() as pipeline:
        numbers = pipeline | beam.Create(range(20)) | beam.Map(lambda number: TimestampedValue(number, number))
        batches = numbers | beam.WindowInto(FixedWindows(10)) | beam.BatchElements(min_batch_size=100, max_batch_size=100)
        batches | beam.Map(sum) | beam.CombineGlobally(sum).without_defaults() | beam.Map(sums.add)

    assert sorted(sums.values()) == [45, 145], sums.values()


def test_write_to_files_keeps_every_line_of_many_windows_and_destinations(rig):
    output = rig.folder / "output"
    count = 2000
    with rig.pipeline() as pipeline:
        numbers = pipeline | beam.Impulse() | beam.FlatMap(lambda _: range(count))
        lines = numbers | beam.Map(lambda number: f"{number:0100}") | beam.Reshuffle()
        windowed = lines | beam.Map(lambda line: TimestampedValue(line, int(line) % 10)) | beam.WindowInto(FixedWindows(1))
        windowed | fileio.WriteToFiles(
            str(output),
            destination=lambda line: str(int(line) % 7),
            file_naming=fileio.destination_prefix_naming(),
        )

    files = [path for path in output.iterdir() if path.is_file()]
    written = [int(line) for file in files for line in file.read_text().splitlines()]
    assert sorted(written) == list(range(count)), len(written)
