using Google.Protobuf;
using JobServer.Protocol.Fn;
using JobServer.Testing.Sdk;

namespace JobServer.Testing.SdkHarness;

/// <summary>
/// Builds the keys by which one call of a DoFn names its side inputs and its state to the runner. See StateKey in
/// https://github.com/apache/beam/blob/master/model/fn-execution/src/main/proto/org/apache/beam/model/fn_execution/v1/beam_fn_api.proto
/// </summary>
internal sealed class StateKeys(Invocation call)
{
    private string TransformId => call.Runner.Id;

    private TimeWindow Window => call.Element.Windows[0];

    private ByteString EncodedWindow => call.Runner.WindowCodec.Encode(Window);

    private ByteString EncodedKey => call.Runner.KeyCodec.Encode(call.Key!);

    public StateKey IterableSideInput(SideInputView view) => new()
    {
        IterableSideInput = new() { TransformId = TransformId, SideInputId = view.Id, Window = WindowOf(view) },
    };

    public StateKey MultimapSideInput(SideInputView view, ByteString key) => new()
    {
        MultimapSideInput = new() { TransformId = TransformId, SideInputId = view.Id, Window = WindowOf(view), Key = key },
    };

    public StateKey MultimapSideInputKeys(SideInputView view) => new()
    {
        MultimapKeysSideInput = new() { TransformId = TransformId, SideInputId = view.Id, Window = WindowOf(view) },
    };

    public StateKey Bag(Cell bag) => new()
    {
        BagUserState = new() { TransformId = TransformId, UserStateId = bag.Name, Window = EncodedWindow, Key = EncodedKey },
    };

    public StateKey Multimap(Cell map, ByteString mapKey) => new()
    {
        MultimapUserState = new()
        {
            TransformId = TransformId,
            UserStateId = map.Name,
            Window = EncodedWindow,
            Key = EncodedKey,
            MapKey = mapKey,
        },
    };

    public StateKey MultimapKeys(Cell map) => new()
    {
        MultimapKeysUserState = new() { TransformId = TransformId, UserStateId = map.Name, Window = EncodedWindow, Key = EncodedKey },
    };

    public StateKey MultimapEntries(Cell map) => new()
    {
        MultimapEntriesUserState = new() { TransformId = TransformId, UserStateId = map.Name, Window = EncodedWindow, Key = EncodedKey },
    };

    public StateKey OrderedList(Cell list, long from, long to) => new()
    {
        OrderedListUserState = new()
        {
            TransformId = TransformId,
            UserStateId = list.Name,
            Window = EncodedWindow,
            Key = EncodedKey,
            Range = new() { Start = from, End = to },
        },
    };

    private ByteString WindowOf(SideInputView view) => call.Runner.EncodeSideInputWindow(view.Id, Window);
}
