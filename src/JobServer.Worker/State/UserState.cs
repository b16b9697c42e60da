using System.Text;
using Google.Protobuf;
using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Protocol.Fn;
using JobServer.Storage.Tables;
using JobServer.Worker.Tasks;
using CacheToken = JobServer.Protocol.Fn.ProcessBundleRequest.Types.CacheToken;
using KeyCase = JobServer.Protocol.Fn.StateKey.TypeOneofCase;

namespace JobServer.Worker.State;

/// <summary>
/// Serves a stateful DoFn's bags, multimaps and ordered lists, on the Fn API's threads and under <see cref="KeyedState.Lock"/>.
/// See StateKey in
/// https://github.com/apache/beam/blob/master/model/fn-execution/src/main/proto/org/apache/beam/model/fn_execution/v1/beam_fn_api.proto.
/// </summary>
/// <remarks>
/// All three are stored as <see cref="Bags"/>. An address is <see cref="KeyPrefix.UserState"/>, the length-prefixed key, bare
/// window and state id, and a byte for the kind. A multimap has a bag for each map key, and an ordered list has one for each
/// sort key, which then ends the address.
/// </remarks>
/// <param name="cacheToken">
/// It must be unique to the attempt. An SDK writes through its cache, so a retry would otherwise see a failed attempt's writes.
/// </param>
internal sealed class UserState(TaskDefinition task, KeyedState state, string cacheToken) : IDisposable
{
    // These are part of the checkpoint format.
    private const byte BagKind = (byte)'b';
    private const byte MultimapKind = (byte)'m';
    private const byte OrderedListKind = (byte)'o';

    /// <summary>The address of the current request's bag, or the prefix of its bags.</summary>
    private readonly ByteBuffer _address = new();

    public CacheToken CacheToken => new() { UserState = new(), Token = ByteString.CopyFromUtf8(cacheToken) };

    /// <summary>Replaces the buffer's content with what the addresses of all state of one key and window start with.</summary>
    public static void WritePrefix(ByteBuffer output, ReadOnlySpan<byte> key, ReadOnlySpan<byte> bareWindow)
    {
        output.Clear();
        output.WriteByte(KeyPrefix.UserState);
        output.WriteLengthPrefixed(key);
        output.WriteLengthPrefixed(bareWindow);
    }

    /// <returns>The continuation token of the next page, or null after the last.</returns>
    public byte[]? Read(StateKey key, ReadOnlySpan<byte> continuation, ByteBuffer page)
    {
        lock (state.Lock)
        {
            var table = Locate(key);
            switch (key.TypeCase)
            {
                case KeyCase.MultimapKeysUserState:
                    return BagPages.ReadKeys(table, _address.ToArray(), continuation, page);
                case KeyCase.MultimapEntriesUserState:
                    var countValues = ValueCounterOf(key.MultimapEntriesUserState.UserStateId);
                    return BagPages.ReadEntries(table, _address.ToArray(), continuation, page, countValues);
                case KeyCase.OrderedListUserState:
                    return OrderedLists.Read(table, _address.ToArray(), key.OrderedListUserState.Range, continuation, page);
                default:
                    return BagPages.Read(table, _address.Span, continuation, page);
            }
        }
    }

    public void Append(StateKey key, ReadOnlySpan<byte> data)
    {
        lock (state.Lock)
        {
            var table = Locate(key);
            switch (key.TypeCase)
            {
                case KeyCase.BagUserState or KeyCase.MultimapUserState:
                    Bags.Append(table, _address.Span, data);
                    break;
                case KeyCase.OrderedListUserState:
                    OrderedLists.Append(table, _address, data);
                    break;
                default:
                    throw FailureException.Fatal($"The harness appended to {key.TypeCase}, which can only be read or cleared.");
            }
        }
    }

    public void Clear(StateKey key)
    {
        lock (state.Lock)
        {
            var table = Locate(key);
            switch (key.TypeCase)
            {
                case KeyCase.BagUserState or KeyCase.MultimapUserState:
                    Bags.Clear(table, _address.Span);
                    break;
                case KeyCase.OrderedListUserState:
                    OrderedLists.Clear(table, _address.ToArray(), key.OrderedListUserState.Range);
                    break;
                default:
                    // Clearing a multimap's keys or entries clears the whole multimap.
                    table.DeleteAll(_address.Span);
                    break;
            }
        }
    }

    public void Dispose() => _address.Dispose();

    private static UserStateRequest ParseRequest(StateKey key)
    {
        switch (key.TypeCase)
        {
            case KeyCase.BagUserState:
                var bag = key.BagUserState;
                return new UserStateRequest(bag.UserStateId, bag.Key, bag.Window, BagKind);
            case KeyCase.MultimapUserState:
                var values = key.MultimapUserState;
                return new UserStateRequest(values.UserStateId, values.Key, values.Window, MultimapKind);
            case KeyCase.MultimapKeysUserState:
                var keys = key.MultimapKeysUserState;
                return new UserStateRequest(keys.UserStateId, keys.Key, keys.Window, MultimapKind);
            case KeyCase.MultimapEntriesUserState:
                var entries = key.MultimapEntriesUserState;
                return new UserStateRequest(entries.UserStateId, entries.Key, entries.Window, MultimapKind);
            case KeyCase.OrderedListUserState:
                var list = key.OrderedListUserState;
                return new UserStateRequest(list.UserStateId, list.Key, list.Window, OrderedListKind);
            default:
                throw FailureException.Fatal($"The harness made a state request of a kind that is not supported here: {key.TypeCase}.");
        }
    }

    /// <summary>Sets <see cref="_address"/> for a request, and returns the table of its key.</summary>
    private Table Locate(StateKey key)
    {
        var request = ParseRequest(key);
        var bareWindow = task.Stage.BareWindowKeys ? request.Window.Span : task.Coder.Window.WithoutRunnerPrefix(request.Window.Span);
        WritePrefix(_address, request.Key.Span, bareWindow);

        var idLength = Encoding.UTF8.GetByteCount(request.StateId);
        _address.WriteVarint(idLength);
        Encoding.UTF8.GetBytes(request.StateId, _address.Extend(idLength));
        _address.WriteByte(request.Kind);
        if (key.TypeCase == KeyCase.MultimapUserState)
        {
            _address.WriteLengthPrefixed(key.MultimapUserState.MapKey.Span);
        }

        return state.GroupOf(request.Key.Span).Table;
    }

    /// <summary>A multimap's entry carries the count of its values, but the harness appended them as plain bytes.</summary>
    private ValueCounter ValueCounterOf(string stateId)
    {
        var shape = task.Stage.Stateful.States.GetValueOrDefault(stateId);
        if (shape is { OneValuePerKey: true })
        {
            return _ => 1;
        }

        if (shape?.Values is null)
        {
            throw FailureException.Fatal(
                $"The entries of the multimap state '{stateId}' cannot be listed, because only the SDK can tell its values apart. " +
                "Read keys() and get() instead, or wrap the value coder in LengthPrefixCoder.");
        }

        return BagPages.CounterOf(new WireCoder(shape.Values));
    }

    /// <summary>The fields that all kinds of user state key have.</summary>
    private readonly record struct UserStateRequest(string StateId, ByteString Key, ByteString Window, byte Kind);
}
