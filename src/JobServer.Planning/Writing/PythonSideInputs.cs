using Google.Protobuf;
using JobServer.Model.Triggers;
using JobServer.Planning.Graph;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;

namespace JobServer.Planning.Writing;

/// <summary>Makes Python's harness read a side input in the global window again when the side input has a new pane.</summary>
/// <remarks>
/// Python keeps the first value that it read for as long as it keeps the bundle processor, whatever the cache tokens say:
/// https://github.com/apache/beam/issues/28776. It does so only if the side input's window mapping function is Python's own function for
/// the global window, so <see cref="DescriptorBuilder"/> gives it an equivalent one. The test is is_globally_windowed, in
/// https://github.com/apache/beam/blob/master/sdks/python/apache_beam/runners/worker/bundle_processor.py
/// </remarks>
internal static class PythonSideInputs
{
    private const string PickledMappingUrn = "beam:window_mapping_fn:pickled_python:v1";

    /// <summary>
    /// The function <c>functools.partial(next, itertools.repeat(apache_beam.transforms.window.GlobalWindow()))</c>, which returns the
    /// global window for any argument. It is a protocol 0 pickle, compressed with bzip2 and encoded in base64, as Beam's pickler expects.
    /// </summary>
    private static readonly ByteString PickledMappingToGlobalWindow = ByteString.CopyFromUtf8(
        "QlpoOTFBWSZTWV+IKHkAABDXgAAQAEEAgBCAv2fewCAAaiFH6SBkb1TI8kCVR6aJkDT1Bmkc4TOFZdrgMuhfwiLSEW" +
        "aqG/MLFJ0rIzQYf0NuWY8htSBXNfZFB3I6WiklXqZdFxgfis2R7tyDr8XckU4UJBfiCh5A");

    /// <returns>The transform's spec, with the mapping function replaced for each side input that needs it.</returns>
    public static FunctionSpec WithRefreshing(PTransformNode node, FunctionSpec spec)
    {
        var affected = node.SideInputs.FindAll(NeedsRefreshing);
        if (affected.Count == 0 || node.Environment?.Sdk != Sdk.Python)
        {
            return spec;
        }

        var payload = ParDoPayload.Parser.ParseFrom(spec.Payload);
        foreach (var sideInput in affected)
        {
            payload.SideInputs[sideInput.Tag].WindowMappingFn.Payload = PickledMappingToGlobalWindow;
        }

        return new FunctionSpec { Urn = spec.Urn, Payload = payload.ToByteString() };
    }

    /// <summary>The global window does not end while the job runs, so only early firings give it more than one pane.</summary>
    private static bool NeedsRefreshing(SideInputReference sideInput) =>
        sideInput.Collection.Windowing.IsGlobal
        && sideInput.Spec.WindowMappingFn?.Urn == PickledMappingUrn
        && new TriggerMachine(sideInput.Collection.Windowing.Proto.Trigger).FiresEarly;
}
