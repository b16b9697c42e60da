using Google.Protobuf;
using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Protocol;
using JobServer.Protocol.Fn;
using JobServer.Storage.SideInputs;
using JobServer.Storage.Tables;
using JobServer.Worker.State;
using JobServer.Worker.Tasks;
using CacheToken = JobServer.Protocol.Fn.ProcessBundleRequest.Types.CacheToken;
using KeyCase = JobServer.Protocol.Fn.StateKey.TypeOneofCase;

namespace JobServer.Worker.SideInputs;

/// <summary>One use of a side input, at the version that a task sees.</summary>
internal sealed record SideInput(SideInputUse Use, Channel Channel, View View, ElementCoder Coder, Table Table);

/// <summary>Answers a harness's reads of side inputs.</summary>
internal sealed class SideInputReader(Attempt attempt)
{
    public IReadOnlyList<SideInput> All { get; } = [.. attempt.Stage.SideInputs.Select(use =>
    {
        var channel = attempt.Plan.Channels[use.Channel];
        var view = attempt.Spec.Views.First(view => view.Channel == use.Channel);
        var table = new Table(view.Runs.Select(run => attempt.Worker.Files.OpenRun(run, attempt.Host.FetchBroadcast)));
        return new SideInput(use, channel, view, new ElementCoder(channel.Shape), table);
    })];

    public IEnumerable<CacheToken> CacheTokens => All.Select(side => new CacheToken
    {
        SideInput = new() { TransformId = side.Use.TransformId, SideInputId = side.Use.SideInputId },
        Token = side.View.CacheToken,
    });

    public byte[]? Read(StateKey key, ReadOnlySpan<byte> continuation, ByteBuffer page)
    {
        var (transform, id, window) = key.TypeCase switch
        {
            KeyCase.IterableSideInput => (key.IterableSideInput.TransformId, key.IterableSideInput.SideInputId, key.IterableSideInput.Window),
            KeyCase.MultimapSideInput => (key.MultimapSideInput.TransformId, key.MultimapSideInput.SideInputId, key.MultimapSideInput.Window),
            KeyCase.MultimapKeysSideInput => (key.MultimapKeysSideInput.TransformId, key.MultimapKeysSideInput.SideInputId, key.MultimapKeysSideInput.Window),
            _ => (key.MultimapKeysValuesSideInput.TransformId, key.MultimapKeysValuesSideInput.SideInputId, key.MultimapKeysValuesSideInput.Window),
        };
        var side = Find(transform, id, multimap: key.TypeCase != KeyCase.IterableSideInput);
        using var address = new ByteBuffer();
        SideInputKeys.WriteWindowPrefix(address, attempt.Stage.BareWindowKeys ? window.Span : side.Coder.Window.Bare(window.Span));
        switch (key.TypeCase)
        {
            case KeyCase.MultimapKeysSideInput:
                return BagPages.ReadMap(side.Table, address.ToArray(), continuation, page, null);
            case KeyCase.MultimapKeysValuesSideInput:
                return BagPages.ReadMap(side.Table, address.ToArray(), continuation, page, Counter(side));
            case KeyCase.IterableSideInput when side.Channel.PanesByKey:
                return BagPages.ReadAll(side.Table, address.ToArray(), continuation, page);
            default:
                address.WriteLengthPrefixed((key.MultimapSideInput?.Key ?? ByteString.Empty).Span);
                return BagPages.Read(side.Table, address.Span, continuation, page);
        }
    }

    private static Func<ReadOnlySpan<byte>, int> Counter(SideInput side) => values => BagPages.Count(side.Coder.Value.Parts[1], values);

    private SideInput Find(string transform, string id, bool multimap)
    {
        foreach (var side in All)
        {
            if (side.Use.TransformId == transform && side.Use.SideInputId == id && side.Channel.Multimap == multimap)
            {
                return side;
            }
        }

        throw FailureException.Fatal($"The harness read '{id}' of '{transform}' as {(multimap ? "a multimap" : "an iterable")}, and the stage has no such side input.");
    }
}
