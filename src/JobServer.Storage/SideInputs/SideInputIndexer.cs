using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Model.Plans;
using JobServer.Model.Triggers;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;
using JobServer.Storage.Tables;

namespace JobServer.Storage.SideInputs;

/// <summary>
/// Adds one round's elements to a side input's table. Without early firings they join what the window has. With them, a new pane
/// replaces the last: the keys that it names if the view has keys, and otherwise the whole window.
/// </summary>
public sealed class SideInputIndexer(Channel channel, Table table, bool hasEarlierRounds) : IDisposable
{
    private const int AppendBytes = 256 << 10;

    private readonly ElementCoder _coder = new(channel.Shape);
    private readonly HashSet<byte[]>? _replaced = hasEarlierRounds && PlanWindowing.FiresEarly(channel) ? new(BytesComparer.Instance) : null;
    private readonly bool _accumulates = channel.Windowing?.AccumulationMode == AccumulationMode.Types.Enum.Accumulating;
    private readonly ByteBuffer _address = new();
    private readonly ByteBuffer _next = new();
    private readonly ByteBuffer _values = new();
    private byte[]? _window;
    private bool _pending;

    /// <summary>Takes whole elements, each in one window.</summary>
    public void Add(ReadOnlySpan<byte> elements)
    {
        foreach (var element in _coder.In(elements))
        {
            var window = _coder.Window.Bare(element.Window);
            if (_window is null || !element.Window.SequenceEqual(_window))
            {
                _window = element.Window.ToArray();
                SideInputKeys.WriteMarker(_next, _coder.Window.MaxTimestamp(_window), window);
                table.Put(_next.Span, []);
                if (channel.PanesByKey && hasEarlierRounds)
                {
                    DivideByKey(window);
                }
            }

            SideInputKeys.WriteWindowPrefix(_next, window);
            _next.WriteLengthPrefixed(channel.Multimap || channel.PanesByKey ? element.Key : []);
            if (_values.Length >= AppendBytes || !_next.Span.SequenceEqual(_address.Span))
            {
                Flush();
                _address.Clear();
                _address.Write(_next.Span);

                // Elements that no trigger released are not cumulative yet, so an accumulating view has to gather them itself.
                if (!(_accumulates && element.Timing == PaneTiming.Unknown) && _replaced?.Add(_address.ToArray()) == true)
                {
                    Bags.Clear(table, _address.Span);
                }
            }

            _values.Write(channel.Multimap ? element.Value : element.KeyAndValue);
            _pending = true;
        }

        Flush();
    }

    /// <summary>Removes the windows that end before a time.</summary>
    /// <returns>The last instant of the latest of them, or null if there was none.</returns>
    public long? Expire(long before)
    {
        var markers = new List<byte[]>();
        table.Scan([SideInputKeys.Windows], 1, (key, _) =>
        {
            var expired = new ByteReader(key[1..]).ReadTimestamp() < before;
            if (expired)
            {
                markers.Add(key.ToArray());
            }

            return expired;
        });
        foreach (var marker in markers)
        {
            SideInputKeys.WriteWindowPrefix(_next, marker.AsSpan(1 + sizeof(long)));
            table.DeleteAll(_next.Span);
            table.Delete(marker);
        }

        return markers.Count == 0 ? null : new ByteReader(markers[^1].AsSpan(1)).ReadTimestamp();
    }

    public void Dispose()
    {
        _address.Dispose();
        _next.Dispose();
        _values.Dispose();
    }

    /// <summary>A checkpoint of format 1 has all of a window's pairs in one bag. This moves each to the bag of its key.</summary>
    private void DivideByKey(ReadOnlySpan<byte> window)
    {
        using ByteBuffer whole = new(), ofKey = new(), pairs = new();
        SideInputKeys.WriteWindowPrefix(whole, window);
        whole.WriteLengthPrefixed([]);
        int? chunk = 0;
        while (chunk is not null)
        {
            pairs.Clear();
            chunk = Bags.Read(table, whole.Span, chunk.Value, pairs, AppendBytes);
            var reader = new ByteReader(pairs.Span);
            while (!reader.AtEnd)
            {
                var pair = reader.Read(_coder.Value);
                SideInputKeys.WriteWindowPrefix(ofKey, window);
                ofKey.WriteLengthPrefixed(new ByteReader(pair).Read(_coder.Key!));
                Bags.Append(table, ofKey.Span, pair);
            }
        }

        Bags.Clear(table, whole.Span);
    }

    private void Flush()
    {
        if (_pending)
        {
            Bags.Append(table, _address.Span, _values.Span);
            _values.Clear();
            _pending = false;
        }
    }
}
