using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Model.Plans;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;
using JobServer.Storage.Tables;

namespace JobServer.Storage.SideInputs;

/// <summary>
/// Adds one round's elements to a side input's table, for the coordinator. <see cref="SideInputKeys"/> has the layout.
/// It is not thread-safe.
/// </summary>
/// <remarks>
/// If the side input's trigger cannot fire early, new elements are appended to what their window has. If it can, they are a new pane,
/// which replaces the last one. In a view with keys, that replaces only the keys that the pane names, and otherwise the whole window.
/// </remarks>
/// <param name="hasEarlierRounds">Whether the table has anything that a new pane could replace.</param>
public sealed class SideInputIndexer(Channel channel, Table table, bool hasEarlierRounds) : IDisposable
{
    /// <summary>Consecutive values for one bag are appended together, up to about this size.</summary>
    private const int BatchBytes = 256 << 10;

    private readonly ElementCoder _coder = new(channel.Shape);
    private readonly bool _hasKeys = channel.Multimap || channel.PanesByKey;
    private readonly bool _replacesPanes = hasEarlierRounds && PlanWindowing.FiresEarly(channel);
    private readonly bool _accumulates = channel.Windowing?.AccumulationMode == AccumulationMode.Types.Enum.Accumulating;

    /// <summary>The addresses of the bags whose earlier pane has been cleared in this round.</summary>
    private readonly HashSet<byte[]> _replacedBags = new(BytesComparer.Instance);
    private readonly ByteBuffer _key = new();
    private readonly ByteBuffer _batchAddress = new();
    private readonly ByteBuffer _batch = new();

    /// <summary>A value may take no bytes, so an empty batch may still have values.</summary>
    private bool _batchHasValues;
    private byte[]? _lastWindow;

    /// <summary>Takes whole elements, each in one window.</summary>
    public void Add(ReadOnlySpan<byte> elements)
    {
        foreach (var element in _coder.In(elements))
        {
            if (_lastWindow is null || !element.Window.SequenceEqual(_lastWindow))
            {
                StartWindow(element.Window);
            }

            SideInputKeys.WriteAddress(_key, _coder.Window.WithoutRunnerPrefix(element.Window), _hasKeys ? element.Key : []);
            if (_batch.Length >= BatchBytes || !_key.Span.SequenceEqual(_batchAddress.Span))
            {
                StartBatch(_key.Span, element.Timing);
            }

            _batch.Write(channel.Multimap ? element.Value : element.KeyAndValue);
            _batchHasValues = true;
        }

        AppendBatch();
    }

    /// <summary>Removes the windows whose max timestamp is before a time.</summary>
    /// <returns>The max timestamp of the latest of them, or null if there was none.</returns>
    public long? Expire(long before)
    {
        // The markers are collected first, because a table must not be changed during a scan.
        var markers = new List<byte[]>();
        table.Scan([SideInputKeys.MarkerTag], prefixLength: 1, (marker, _) =>
        {
            if (SideInputKeys.MaxTimestampOf(marker) >= before)
            {
                return false;
            }

            markers.Add(marker.ToArray());
            return true;
        });

        foreach (var marker in markers)
        {
            SideInputKeys.WriteWindowPrefix(_key, SideInputKeys.WindowOf(marker));
            table.DeleteAll(_key.Span);
            table.Delete(marker);
        }

        return markers.Count == 0 ? null : SideInputKeys.MaxTimestampOf(markers[^1]);
    }

    /// <summary>The max timestamp of the earliest window, or <see cref="EventTime.Never"/> if there is none.</summary>
    public long FirstWindowEnd()
    {
        var first = EventTime.Never;
        table.Scan([SideInputKeys.MarkerTag], prefixLength: 1, (marker, _) =>
        {
            first = SideInputKeys.MaxTimestampOf(marker);
            return false;
        });
        return first;
    }

    public void Dispose()
    {
        _key.Dispose();
        _batchAddress.Dispose();
        _batch.Dispose();
    }

    private void StartWindow(ReadOnlySpan<byte> encodedWindow)
    {
        _lastWindow = encodedWindow.ToArray();
        var window = _coder.Window.WithoutRunnerPrefix(encodedWindow);
        SideInputKeys.WriteMarker(_key, _coder.Window.MaxTimestamp(encodedWindow), window);
        table.Put(_key.Span, []);
        if (channel.PanesByKey && hasEarlierRounds)
        {
            UpgradeFromFormat1(window);
        }
    }

    private void StartBatch(ReadOnlySpan<byte> address, PaneTiming timing)
    {
        AppendBatch();
        _batchAddress.Clear();
        _batchAddress.Write(address);

        // In accumulating mode a pane repeats all earlier ones. Elements that have not passed through a GroupByKey have no pane
        // timing and repeat nothing, so they are appended.
        var isAppended = _accumulates && timing == PaneTiming.Unknown;
        if (!_replacesPanes || isAppended)
        {
            return;
        }

        var isFirstBatchOfBag = _replacedBags.Add(address.ToArray());
        if (isFirstBatchOfBag)
        {
            Bags.Clear(table, address);
        }
    }

    private void AppendBatch()
    {
        if (_batchHasValues)
        {
            Bags.Append(table, _batchAddress.Span, _batch.Span);
            _batch.Clear();
            _batchHasValues = false;
        }
    }

    /// <summary>
    /// A checkpoint of format 1 has all of a window's KVs in one bag, under the empty key. This moves each to the bag of its own key,
    /// where a new pane can replace it. It does nothing if there is no such bag.
    /// </summary>
    private void UpgradeFromFormat1(ReadOnlySpan<byte> window)
    {
        using var oldAddress = new ByteBuffer();
        using var newAddress = new ByteBuffer();
        using var pairs = new ByteBuffer();
        SideInputKeys.WriteAddress(oldAddress, window, []);
        int? chunk = 0;
        while (chunk is not null)
        {
            pairs.Clear();
            chunk = Bags.Read(table, oldAddress.Span, chunk.Value, pairs, BatchBytes);
            var reader = new ByteReader(pairs.Span);
            while (!reader.AtEnd)
            {
                var pair = reader.Read(_coder.Value);
                var key = new ByteReader(pair).Read(_coder.Key!);
                SideInputKeys.WriteAddress(newAddress, window, key);
                Bags.Append(table, newAddress.Span, pair);
            }
        }

        Bags.Clear(table, oldAddress.Span);
    }
}
