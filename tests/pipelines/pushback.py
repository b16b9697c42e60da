"""Elements that a stream keeps for a later round: those that wait for a side input, and those that a file sink needs to be stable."""
import inspect

import apache_beam as beam
from apache_beam.io import fileio
from apache_beam.transforms.userstate import CombiningValueStateSpec
from apache_beam.transforms.window import FixedWindows

from rig import STREAMING, Seconds, wait_for

LAST_SECOND = 14


class CountInState(beam.DoFn):
    COUNT = CombiningValueStateSpec("count", combine_fn=sum)

    def process(self, pair, total, count=beam.DoFn.StateParam(COUNT)):
        count.add(1)
        yield ["stateful", pair[1], total]


def test_elements_that_wait_for_many_rounds_share_a_few_files(rig):
    rounds = 32
    folder = rig.folder / "checkpoints"
    read = rig.recorder()
    joined = rig.recorder()
    pipeline = rig.pipeline(*STREAMING, f"--checkpoint_dir={folder}")
    pairs = pipeline | Seconds(lambda second: [(second, second)], element_type=tuple[int, int]) | beam.WindowInto(FixedWindows(86400))
    pairs | "Record the source" >> beam.Map(lambda pair: read.add(pair[1]))
    total = beam.pvalue.AsSingleton(pairs | beam.Values() | beam.CombineGlobally(sum).without_defaults())
    stateless = pairs | "Join" >> beam.Map(lambda pair, total: ["stateless", pair[1], total], total)
    stateful = pairs | beam.ParDo(CountInState(), total)
    (stateless, stateful) | beam.Flatten() | "Record" >> beam.Map(joined.add)

    job = rig.submit(pipeline)
    wait_for(lambda: job.details()["rounds"] >= rounds, "the elements have waited")

    # Each stage has up to a dozen files, and the checkpoint before a merge still names the eight that were merged.
    files = list(folder.glob("*.parked"))
    assert 0 < len(files) < 40, files
    assert job.drain() == "DRAINED", job.messages()
    seconds = sorted(set(read.values()))
    expected = [[stage, second, sum(seconds)] for stage in ("stateful", "stateless") for second in seconds]
    assert sorted(joined.values()) == expected, joined.values()


def fail(_):
    raise RuntimeError("The job ends after its files have their final names.")


def assert_each_line_is_written_once(rig, create_sink):
    """The first job fails between the sink's rename and the next checkpoint. The second resumes it, and is drained."""
    def submit(is_first):
        options = [f"--checkpoint_dir={rig.folder / 'checkpoints'}", "--checkpoint_duration_millis=3600000"]
        pipeline = rig.pipeline(*STREAMING, *options, "--number_of_execution_retries=0")
        lines = pipeline | Seconds(lambda second: [str(second)], LAST_SECOND, element_type=str) | beam.WindowInto(FixedWindows(10))
        lines | "Record the source" >> beam.Map(read.add)
        lines | "Sink" >> create_sink(is_first) | "After" >> beam.Map(fail if is_first else renamed.add)
        return rig.submit(pipeline)

    read = rig.recorder()
    renamed = Counter(rig.recorder())
    first = submit(is_first=True)
    assert first.wait() == "FAILED"
    assert "final names" in first.messages(), first.messages()

    second = submit(is_first=False)
    wait_for(lambda: (renamed.count() and str(LAST_SECOND) in read.values()) or second.details()["job"]["ended"], "all has been read")
    assert not second.details()["job"]["ended"], second.messages()
    assert second.drain() == "DRAINED", second.messages()
    written = [int(line) for file in (rig.folder / "files").glob("output*") for line in file.read_text().split()]
    assert sorted(written) == list(range(LAST_SECOND + 1)), written


class Counter:
    """Counts values that a recorder could not carry as JSON."""

    def __init__(self, recorder):
        self.recorder = recorder

    def add(self, _):
        self.recorder.add(1)

    def count(self):
        return len(self.recorder.values())


def test_write_to_files_has_each_line_once_after_a_resume(rig):
    def create_sink(is_first):
        # A file's name has the number of its window's files. If the second job made the window again, the names would differ.
        return fileio.WriteToFiles(str(rig.folder / "files"), max_writers_per_bundle=0, shards=1 if is_first else 3)

    assert_each_line_is_written_once(rig, create_sink)


def test_write_to_text_has_each_line_once_after_a_resume(rig):
    # An SDK that lacks this parameter cannot write a stream with WriteToText.
    if "triggering_frequency" in inspect.signature(beam.io.WriteToText.__init__).parameters:
        assert_each_line_is_written_once(rig, lambda _: beam.io.WriteToText(str(rig.folder / "files" / "output")))
