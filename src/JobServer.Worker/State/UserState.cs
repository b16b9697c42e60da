using System.Text;
using Google.Protobuf;
using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Protocol.Fn;
using JobServer.Storage.Tables;
using JobServer.Worker.Bundles;
using JobServer.Worker.Tasks;
using KeyCase = JobServer.Protocol.Fn.StateKey.TypeOneofCase;

namespace JobServer.Worker.State;

/// <summary>A stateful DoFn's bags, multimaps and ordered lists. The last two are a bag for each map key or sort key.</summary>
internal sealed class UserState(Attempt attempt, KeyedState state) : IDisposable
{
    private readonly ByteBuffer _address = new();

    /// <summary>What the addresses of all state of one key and bare window start with.</summary>
    public static void WritePrefix(ByteBuffer output, ReadOnlySpan<byte> key, ReadOnlySpan<byte> window)
    {
        output.Clear();
        output.WriteByte(Space.UserState);
        output.WriteLengthPrefixed(key);
        output.WriteLengthPrefixed(window);
    }

    public byte[]? Read(StateKey key, ReadOnlySpan<byte> continuation, ByteBuffer page)
    {
        lock (state.Lock)
        {
            var table = Locate(key);
            return key.TypeCase switch
            {
                KeyCase.MultimapKeysUserState => BagPages.ReadMap(table, _address.ToArray(), continuation, page, null),
                KeyCase.MultimapEntriesUserState => BagPages.ReadMap(table, _address.ToArray(), continuation, page, Counter(key.MultimapEntriesUserState.UserStateId)),
                KeyCase.OrderedListUserState => ReadOrdered(table, key.OrderedListUserState.Range, continuation, page),
                _ => BagPages.Read(table, _address.Span, continuation, page),
            };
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
                    AppendOrdered(table, data);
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
                    var range = key.OrderedListUserState.Range;
                    foreach (var address in InRange(table, range?.Start ?? long.MinValue, range))
                    {
                        Bags.Clear(table, address);
                    }

                    break;
                default:
                    table.DeleteAll(_address.Span);
                    break;
            }
        }
    }

    public void Dispose() => _address.Dispose();

    private static long SortKey(byte[] address) => new ByteReader(address.AsSpan(^sizeof(long))).ReadTimestamp();

    /// <summary>Sets the address to that of the bag, or to the prefix of the bags.</summary>
    private Table Locate(StateKey key)
    {
        var (id, userKey, window) = key.TypeCase switch
        {
            KeyCase.BagUserState => (key.BagUserState.UserStateId, key.BagUserState.Key, key.BagUserState.Window),
            KeyCase.MultimapUserState => (key.MultimapUserState.UserStateId, key.MultimapUserState.Key, key.MultimapUserState.Window),
            KeyCase.MultimapKeysUserState => (key.MultimapKeysUserState.UserStateId, key.MultimapKeysUserState.Key, key.MultimapKeysUserState.Window),
            KeyCase.MultimapEntriesUserState => (key.MultimapEntriesUserState.UserStateId, key.MultimapEntriesUserState.Key, key.MultimapEntriesUserState.Window),
            KeyCase.OrderedListUserState => (key.OrderedListUserState.UserStateId, key.OrderedListUserState.Key, key.OrderedListUserState.Window),
            _ => throw FailureException.Fatal($"The harness made a state request of a kind that is not supported here: {key.TypeCase}."),
        };
        WritePrefix(_address, userKey.Span, attempt.Stage.BareWindowKeys ? window.Span : attempt.Coder.Window.Bare(window.Span));
        var idBytes = Encoding.UTF8.GetByteCount(id);
        _address.WriteVarint(idBytes);
        Encoding.UTF8.GetBytes(id, _address.Extend(idBytes));
        _address.WriteByte((byte)(key.TypeCase == KeyCase.BagUserState ? 'b' : key.TypeCase == KeyCase.OrderedListUserState ? 'o' : 'm'));
        if (key.MultimapUserState?.MapKey is ByteString mapKey)
        {
            _address.WriteLengthPrefixed(mapKey.Span);
        }

        return state.Of(userKey.Span).Table;
    }

    /// <summary>A multimap's entries carry a count of their values, which the harness appended as plain bytes.</summary>
    private Func<ReadOnlySpan<byte>, int> Counter(string stateId)
    {
        var shape = attempt.Stage.Stateful.States.GetValueOrDefault(stateId);
        if (shape is { OneValuePerKey: true })
        {
            return _ => 1;
        }

        var coder = new WireCoder(shape?.Values ?? throw FailureException.Fatal(
            $"The entries of the multimap state '{stateId}' cannot be listed, because only the SDK can tell its values apart. " +
            "Read keys() and get() instead, or wrap the value coder in LengthPrefixCoder."));
        return values => BagPages.Count(coder, values);
    }

    private IEnumerable<byte[]> InRange(Table table, long from, OrderedListRange? range)
    {
        using var start = new ByteBuffer();
        start.WriteTimestamp(from);
        return BagPages.Addresses(table, _address.ToArray(), start.ToArray()).TakeWhile(address => range is null || SortKey(address) < range.End);
    }

    private byte[]? ReadOrdered(Table table, OrderedListRange? range, ReadOnlySpan<byte> continuation, ByteBuffer page)
    {
        var position = new ByteReader(continuation);
        var (from, chunk) = position.AtEnd ? (range?.Start ?? long.MinValue, 0) : (position.ReadTimestamp(), position.ReadInt32());
        foreach (var address in InRange(table, from, range))
        {
            var next = page.Length >= BundleHandler.PageBytes ? 0 : Bags.Read(table, address, SortKey(address) == from ? chunk : 0, page, BundleHandler.PageBytes);
            if (next is not null)
            {
                return [.. address.AsSpan(^sizeof(long)), .. BagPages.Token(next.Value)];
            }
        }

        return null;
    }

    private void AppendOrdered(Table table, ReadOnlySpan<byte> data)
    {
        var prefix = _address.Length;
        for (var reader = new ByteReader(data); !reader.AtEnd;)
        {
            var entry = reader.Rest;
            _address.Truncate(prefix);
            _address.WriteTimestamp(reader.ReadVarint());
            reader.ReadLengthPrefixed();
            Bags.Append(table, _address.Span, entry[..^reader.Rest.Length]);
        }
    }
}
