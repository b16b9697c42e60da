"""Beam's Python SDK, for the planner's tests.

`graphs FOLDER` writes pipelines as PortableRunner submits them.
`load FOLDER` has the harness build every descriptor there, and runs those that have an input file.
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


def batch(root):
    pairs = root | beam.Create([("a", 1), ("b", 2)])
    total = pairs | beam.CombinePerKey(sum)
    mixed = (pairs, root | "Text" >> beam.Create(["x"])) | beam.Flatten()
    mixed | beam.Map(lambda element, totals: element, beam.pvalue.AsMultiMap(total))
    pairs | beam.ParDo(Count()) | beam.WindowInto(PickledWindows()) | beam.GroupByKey() | "Use" >> beam.Map(len)


def streaming(root):
    fixed = root | beam.Impulse() | beam.ParDo(Endless()) | beam.WindowInto(window.FixedWindows(5))
    totals = fixed | beam.Map(lambda element: ("a", 1)) | beam.CombinePerKey(sum)
    fixed | "Use" >> beam.Map(lambda element, side: element, beam.pvalue.AsList(totals))


def hidden_keys(root):
    stream = TestStream().add_elements([("a", 1), ("b", 2), ("a", 3)], tag="pairs").add_elements(["text"])
    (root | stream)["pairs"] | beam.ParDo(Count())


def write_graphs(folder):
    for name, build, flags in [
        ("batch", batch, []),
        ("fused", batch, ["--experiments=pre_optimize=all"]),
        ("streaming", streaming, ["--streaming"]),
        ("hidden_keys", hidden_keys, ["--streaming"]),
    ]:
        options = PipelineOptions(flags)
        pipeline = beam.Pipeline(PortableRunner(), options)
        build(pipeline)
        environment = environments.ExternalEnvironment("localhost:1", capabilities=environments.python_sdk_capabilities())
        graph = PortableRunner._optimize_pipeline(pipeline.to_runner_api(default_environment=environment), options)
        (folder / f"{name}.graph").write_bytes(graph.SerializeToString())


def load_descriptors(folder):
    for path in sorted(folder.glob("*.descriptor")):
        descriptor = beam_fn_api_pb2.ProcessBundleDescriptor.FromString(path.read_bytes())
        channels = mock.MagicMock()
        processor = BundleProcessor(frozenset(), descriptor, mock.MagicMock(), channels)
        if path.with_suffix(".in").exists():
            source = next(id for id, step in descriptor.transforms.items() if step.spec.urn == "beam:runner:source:v1")
            channel = channels.create_data_channel.return_value
            channel.input_elements.return_value = [beam_fn_api_pb2.Elements.Data(transform_id=source, data=path.with_suffix(".in").read_bytes())]
            channel.output_stream.return_value = Stream()
            processor.process_bundle("bundle")
            path.with_suffix(".out").write_bytes(channel.output_stream.return_value.get())


class Stream(beam.coders.coder_impl.create_OutputStream):
    def maybe_flush(self):
        pass

    def close(self):
        pass


if __name__ == "__main__":
    # Beam 2.60's dill cannot pickle a WindowFn by value, as it would one in __main__. One in a module goes by name.
    import python_sdk

    {"graphs": python_sdk.write_graphs, "load": python_sdk.load_descriptors}[sys.argv[1]](Path(sys.argv[2]))
