using Google.Protobuf;
using JobServer.Model;
using JobServer.Protocol.Fn;
using JobServer.Storage.SideInputs;
using JobServer.Worker.State;
using JobServer.Worker.Tasks;
using CacheToken = JobServer.Protocol.Fn.ProcessBundleRequest.Types.CacheToken;
using KeyCase = JobServer.Protocol.Fn.StateKey.TypeOneofCase;

namespace JobServer.Worker.SideInputs;

/// <summary>Answers a harness's reads of side inputs, on the Fn API's threads.</summary>
internal sealed class SideInputReader(TaskDefinition task, IReadOnlyList<OpenSideInput> sideInputs)
{
    /// <summary>A side input's token changes when its content does, so a harness may cache it across tasks and rounds.</summary>
    public IEnumerable<CacheToken> CacheTokens => sideInputs.Select(side => new CacheToken
    {
        SideInput = new() { TransformId = side.Use.TransformId, SideInputId = side.Use.SideInputId },
        Token = side.View.CacheToken,
    });

    /// <returns>The continuation token of the next page, or null after the last.</returns>
    public byte[]? Read(StateKey key, ReadOnlySpan<byte> continuation, ByteBuffer page)
    {
        var request = ParseRequest(key);
        var side = Find(request, multimap: key.TypeCase != KeyCase.IterableSideInput);
        var bareWindow = task.Stage.BareWindowKeys ? request.Window.Span : side.Coder.Window.WithoutRunnerPrefix(request.Window.Span);
        using var address = new ByteBuffer();
        SideInputKeys.WriteWindowPrefix(address, bareWindow);
        switch (key.TypeCase)
        {
            case KeyCase.MultimapKeysSideInput:
                return BagPages.ReadKeys(side.Table, address.ToArray(), continuation, page);
            case KeyCase.MultimapKeysValuesSideInput:
                return BagPages.ReadEntries(side.Table, address.ToArray(), continuation, page, ValueCounterOf(side));
            case KeyCase.IterableSideInput when side.Channel.PanesByKey:
                return BagPages.ReadAll(side.Table, address.ToArray(), continuation, page);
            default:
                // An iterable is stored as a multimap whose only key is empty.
                var mapKey = key.MultimapSideInput?.Key ?? ByteString.Empty;
                address.WriteLengthPrefixed(mapKey.Span);
                return BagPages.Read(side.Table, address.Span, continuation, page);
        }
    }

    private static SideInputRequest ParseRequest(StateKey key)
    {
        switch (key.TypeCase)
        {
            case KeyCase.IterableSideInput:
                var iterable = key.IterableSideInput;
                return new SideInputRequest(iterable.TransformId, iterable.SideInputId, iterable.Window);
            case KeyCase.MultimapSideInput:
                var values = key.MultimapSideInput;
                return new SideInputRequest(values.TransformId, values.SideInputId, values.Window);
            case KeyCase.MultimapKeysSideInput:
                var keys = key.MultimapKeysSideInput;
                return new SideInputRequest(keys.TransformId, keys.SideInputId, keys.Window);
            default:
                var entries = key.MultimapKeysValuesSideInput;
                return new SideInputRequest(entries.TransformId, entries.SideInputId, entries.Window);
        }
    }

    /// <summary>A multimap's elements are KVs, and its bags hold their second parts.</summary>
    private static ValueCounter ValueCounterOf(OpenSideInput side) => BagPages.CounterOf(side.Coder.Value.Parts[1]);

    private OpenSideInput Find(SideInputRequest request, bool multimap)
    {
        foreach (var side in sideInputs)
        {
            var isNamed = side.Use.TransformId == request.TransformId && side.Use.SideInputId == request.SideInputId;
            if (isNamed && side.Channel.Multimap == multimap)
            {
                return side;
            }
        }

        var accessPattern = multimap ? "a multimap" : "an iterable";
        throw FailureException.Fatal(
            $"The harness read '{request.SideInputId}' of '{request.TransformId}' as {accessPattern}, " +
            "and the stage has no such side input.");
    }

    /// <summary>The fields that all four kinds of side input state key have.</summary>
    private readonly record struct SideInputRequest(string TransformId, string SideInputId, ByteString Window);
}
