using Google.Protobuf;
using JobServer.Model.Triggers;
using JobServer.Planning.Graph;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;

namespace JobServer.Planning.Writing;

/// <summary>
/// Makes Python read a side input in the global window again when it has a new pane. Python keeps the first value that it read for as long
/// as it keeps the bundle processor, whatever the cache tokens say: https://github.com/apache/beam/issues/28776. It does so only if the
/// side input's window mapping function is its own function for the global window, so the planner gives it an equivalent one.
/// </summary>
internal static class PythonSideInputs
{
    private const string PickledMappingUrn = "beam:window_mapping_fn:pickled_python:v1";

    /// <summary>
    /// The function <c>functools.partial(next, itertools.repeat(apache_beam.transforms.window.GlobalWindow()))</c>, which returns the global
    /// window for any argument. It is a protocol 0 pickle, compressed with bzip2 and encoded in base64, as Beam's pickler reads them.
    /// </summary>
    private static readonly ByteString ToGlobalWindow = ByteString.CopyFromUtf8(
        "QlpoOTFBWSZTWV+IKHkAABDXgAAQAEEAgBCAv2fewCAAaiFH6SBkb1TI8kCVR6aJkDT1Bmkc4TOFZdrgMuhfwiLSEW" +
        "aqG/MLFJ0rIzQYf0NuWY8htSBXNfZFB3I6WiklXqZdFxgfis2R7tyDr8XckU4UJBfiCh5A");

    /// <returns>The transform's spec, with the mapping function replaced for each side input that needs it.</returns>
    public static FunctionSpec WithRefreshing(Node node, FunctionSpec spec)
    {
        var refreshing = node.SideInputs.FindAll(Refreshes);
        if (refreshing.Count == 0 || node.Environment?.Sdk != Sdk.Python)
        {
            return spec;
        }

        var payload = ParDoPayload.Parser.ParseFrom(spec.Payload);
        foreach (var side in refreshing)
        {
            payload.SideInputs[side.Tag].WindowMappingFn.Payload = ToGlobalWindow;
        }

        return new FunctionSpec { Urn = spec.Urn, Payload = payload.ToByteString() };
    }

    private static bool Refreshes(SideInputEdge side) =>
        side.Collection.Windowing.IsGlobal
        && side.Spec.WindowMappingFn?.Urn == PickledMappingUrn
        && new TriggerMachine(side.Collection.Windowing.Proto.Trigger).FiresEarly;
}
