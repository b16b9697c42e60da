"""Beam's Python SDK, for the planner's tests.

`graphs FOLDER` writes pipelines as PortableRunner submits them.
`load FOLDER` has the harness build every descriptor there, and runs those that have an `.in` file into an `.out` file.
"""
import sys
from pathlib import Path
from unittest import mock

import apache_beam as beam
from apache_beam.io.restriction_trackers import OffsetRange, OffsetRestrictionTracker
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.portability.api import beam_fn_api_pb2
from apache_beam.runners.portability.portable_runner import PortableRunner
from apache_beam.runners.worker.bundle_processor import BundleProcessor
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms import environments, userstate, window


class Count(beam.DoFn):
    TIMER = userstate.TimerSpec("timer", beam.TimeDomain.WATERMARK)

    def process(self, element, timer=beam.DoFn.TimerParam(TIMER)):
        yield element

    @userstate.on_timer(TIMER)
    def fire(self):
        pass


class Offsets(beam.RestrictionProvider):
    def initial_restriction(self, element):
        return OffsetRange(0, 1)

    def create_tracker(self, restriction):
        return OffsetRestrictionTracker(restriction)

    def restriction_size(self, element, restriction):
        return 1


class Endless(beam.DoFn):
    @beam.DoFn.unbounded_per_element()
    def process(self, element, tracker=beam.DoFn.RestrictionParam(Offsets())):
        yield element


class WindowCoder(beam.coders.PickleCoder):
    def is_deterministic(self):
        return True


class PickledWindows(window.WindowFn):
    def assign(self, context):
        return [window.IntervalWindow(0, 1)]

    def merge(self, context):
        pass

    def get_window_coder(self):
        return WindowCoder()


class InMemoryOutputStream(beam.coders.coder_impl.create_OutputStream):
    """Stands in for the data channel's stream, and keeps all that a sink writes."""

    def maybe_flush(self):
        pass

    def close(self):
        pass


def batch(root):
    """Has a lifted combiner, a Flatten of different coders, a multimap side input, a timer, and windows that the SDK must merge."""
    pairs = root | beam.Create([("a", 1), ("b", 2)])
    total = pairs | beam.CombinePerKey(sum)
    text = root | "Text" >> beam.Create(["x"])
    mixed = (pairs, text) | beam.Flatten()
    mixed | beam.Map(lambda element, totals: element, beam.pvalue.AsMultiMap(total))

    windowed = pairs | beam.ParDo(Count()) | beam.WindowInto(PickledWindows())
    windowed | beam.GroupByKey() | "Use" >> beam.Map(len)


def streaming(root):
    """Has an unbounded splittable DoFn, and a side input whose windows the SDK must map."""
    fixed = root | beam.Impulse() | beam.ParDo(Endless()) | beam.WindowInto(window.FixedWindows(5))
    totals = fixed | beam.Map(lambda element: ("a", 1)) | beam.CombinePerKey(sum)
    fixed | "Use" >> beam.Map(lambda element, side: element, beam.pvalue.AsList(totals))


def hidden_keys(root):
    """Has a TestStream whose coder is not a KV coder, so that only the SDK can find the keys for the stateful DoFn."""
    stream = TestStream().add_elements([("a", 1), ("b", 2), ("a", 3)], tag="pairs").add_elements(["text"])
    outputs = root | stream
    outputs["pairs"] | beam.ParDo(Count())


GRAPHS = [
    ("batch", batch, []),
    ("fused", batch, ["--experiments=pre_optimize=all"]),
    ("streaming", streaming, ["--streaming"]),
    ("hidden_keys", hidden_keys, ["--streaming"]),
]


def write_graphs(folder):
    for name, build, flags in GRAPHS:
        options = PipelineOptions(flags)
        pipeline = beam.Pipeline(PortableRunner(), options)
        build(pipeline)

        # No harness is started, so nothing connects to this address.
        environment = environments.ExternalEnvironment("localhost:1", capabilities=environments.python_sdk_capabilities())
        proto = pipeline.to_runner_api(default_environment=environment)
        optimized = PortableRunner._optimize_pipeline(proto, options)
        (folder / f"{name}.graph").write_bytes(optimized.SerializeToString())


def load_descriptors(folder):
    for path in sorted(folder.glob("*.descriptor")):
        descriptor = beam_fn_api_pb2.ProcessBundleDescriptor.FromString(path.read_bytes())
        state_handler = mock.MagicMock()
        channel_factory = mock.MagicMock()
        processor = BundleProcessor(frozenset(), descriptor, state_handler, channel_factory)

        input_path = path.with_suffix(".in")
        if input_path.exists():
            channel = channel_factory.create_data_channel.return_value
            output = process_bundle(processor, descriptor, channel, input_path.read_bytes())
            path.with_suffix(".out").write_bytes(output)


def process_bundle(processor, descriptor, channel, data):
    """Sends the data to the descriptor's source through a mock channel, and returns what its sink wrote."""
    source_id = next(id for id, transform in descriptor.transforms.items() if transform.spec.urn == "beam:runner:source:v1")
    output = InMemoryOutputStream()
    channel.input_elements.return_value = [beam_fn_api_pb2.Elements.Data(transform_id=source_id, data=data)]
    channel.output_stream.return_value = output
    processor.process_bundle("bundle")
    return output.get()


if __name__ == "__main__":
    # Beam 2.60's dill cannot pickle a WindowFn by value, as it would one in __main__. One in a module goes by name.
    import python_sdk

    commands = {"graphs": python_sdk.write_graphs, "load": python_sdk.load_descriptors}
    command, folder = sys.argv[1:]
    commands[command](Path(folder))
