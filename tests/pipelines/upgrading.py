"""Resumes the checkpoints in tests/released that a release made with the Python SDK.

Each sample was left by `write_sample`, run against that release. The pipeline's names and coders must stay as they are.
"""
import shutil

import apache_beam as beam
from apache_beam.transforms.trigger import AccumulationMode, AfterCount, Repeatedly
from apache_beam.transforms.userstate import BagStateSpec, TimerSpec, on_timer
from apache_beam.transforms.window import FixedWindows, GlobalWindows, Sessions

from rig import IN_SUBPROCESS, STREAMING, Seconds, wait_for

LAST_SECOND_OF_SAMPLE = 11
LAST_SECOND = 19

# The ten values of one window are enough for the server to page their group.
PADDING = bytes(220_000)


class SumAtWindowEnd(beam.DoFn):
    NUMBERS = BagStateSpec("numbers", beam.coders.VarIntCoder())
    END = TimerSpec("end", beam.TimeDomain.WATERMARK)

    def process(self, pair, window=beam.DoFn.WindowParam, numbers=beam.DoFn.StateParam(NUMBERS), end=beam.DoFn.TimerParam(END)):
        numbers.add(pair[1])
        end.set(window.end)

    @on_timer(END)
    def emit_sum(self, numbers=beam.DoFn.StateParam(NUMBERS)):
        yield sum(numbers.read())


def sum_group(group, *unused_side_inputs):
    return sum(group[1])


def sum_padded_group(group, unused_side_input):
    return sum(number for number, _ in group[1])


def pad_first_window(pair):
    key, number = pair
    return key, (number, PADDING if number < 10 else b"")


def submit(rig, folder, last_second, recorder, *options):
    """Each branch adds up the seconds, and holds them in another kind of saved data until the job is drained."""
    sample_options = [f"--checkpoint_dir={folder}", "--key_groups=2", "--job_name=sample", "--allow_unsafe_triggers"]
    pipeline = rig.pipeline(*STREAMING, *sample_options, *options)
    pairs = pipeline | "Source" >> Seconds(lambda second: [(0, second)], last_second, tuple[int, int])
    hourly = pairs | "Hourly" >> beam.WindowInto(FixedWindows(3600))
    lifted = hourly | "Lifted" >> beam.CombinePerKey(sum) | "Lifted values" >> beam.Values()
    shared = hourly | "Shared groups" >> beam.GroupByKey()
    padded = pairs | "Pad" >> beam.Map(pad_first_window).with_output_types(tuple[int, tuple[int, bytes]])
    short_groups = padded | "Ten seconds" >> beam.WindowInto(FixedWindows(10)) | "Short groups" >> beam.GroupByKey()

    # The sample has a pane of key 0. A later one must replace it, and those of key 1 must not.
    on_each = beam.WindowInto(GlobalWindows(), trigger=Repeatedly(AfterCount(1)), accumulation_mode=AccumulationMode.ACCUMULATING)
    two_keys = pairs | "Two keys" >> beam.MapTuple(lambda _, second: (second // 16, second)).with_output_types(tuple[int, int])
    running = two_keys | "On each" >> on_each | "Running" >> beam.CombinePerKey(sum)
    last = pairs | "Last" >> beam.Filter(lambda pair: pair[1] == LAST_SECOND)
    session_groups = pairs | "Sessions" >> beam.WindowInto(Sessions(5)) | "Session groups" >> beam.GroupByKey()

    branches = {
        "lifted": lifted,
        "sessions": session_groups | "Sum sessions" >> beam.Map(sum_group),
        "state": hourly | "State" >> beam.ParDo(SumAtWindowEnd()),
        "fused": shared | "Sum fused" >> beam.Map(sum_group),
        "reshuffled": shared | beam.Reshuffle() | "Sum reshuffled" >> beam.Map(sum_group),
        "waiting elements": hourly | "Elements wait" >> beam.Map(lambda pair, _: pair[1], beam.pvalue.AsSingleton(lifted)),
        "waiting groups": short_groups | "Groups wait" >> beam.Map(sum_padded_group, beam.pvalue.AsSingleton(lifted)),
        "running": last | "Read running" >> beam.Map(lambda _, sums: sum(value for _, value in sums), beam.pvalue.AsList(running)),
    }
    for name, numbers in branches.items():
        numbers | f"Record {name}" >> beam.Map(lambda number, name=name: recorder.add([name, number]))
    pairs | "Record the source" >> beam.Map(lambda pair: recorder.add(["source", pair[1]]))

    job = rig.submit(pipeline)
    wait_for(lambda: ["source", last_second] in recorder.values() or job.details()["job"]["ended"], "the source has been read")
    return job, list(branches)


def write_sample(rig):
    job, _ = submit(rig, rig.arguments[0], LAST_SECOND_OF_SAMPLE, rig.recorder(), *IN_SUBPROCESS)
    rounds = job.details()["rounds"]
    wait_for(lambda: job.details()["rounds"] >= rounds + 3, "both checkpoints have all the seconds")
    assert job.cancel() == "CANCELLED", job.messages()


def test_a_sample_resumes(rig):
    folder = shutil.copytree(rig.arguments[0], rig.folder / "checkpoints")
    recorder = rig.recorder()

    job, names = submit(rig, folder, LAST_SECOND, recorder)

    assert not job.details()["job"]["ended"], job.messages()
    assert job.drain() == "DRAINED", job.messages()
    totals = dict.fromkeys(["source", *names], 0)
    for name, number in recorder.values():
        totals[name] += number

    # The source goes on where the sample stopped, while each branch also has the seconds that the sample held.
    source_total = totals.pop("source")
    assert source_total == sum(range(LAST_SECOND_OF_SAMPLE + 1, LAST_SECOND + 1)), recorder.values()
    assert totals == dict.fromkeys(names, sum(range(LAST_SECOND + 1))), totals
