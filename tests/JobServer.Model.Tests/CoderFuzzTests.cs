using JobServer.Model.Coders;
using JobServer.Protocol;
using Kind = JobServer.Protocol.CoderShape.Types.Kind;

namespace JobServer.Model.Tests;

/// <summary>Random values of random shapes, whole, cut short and damaged.</summary>
public class CoderFuzzTests
{
    private static readonly IEnumerable<int> Seeds = Enumerable.Range(0, 2000);

    [Fact]
    public void A_value_is_read_to_its_end_and_every_prefix_is_incomplete() => Assert.All(Seeds, seed =>
    {
        var values = new RandomValues(seed);
        var shape = values.Shape(3);
        var (coder, bytes) = (new WireCoder(shape), values.Encode(shape));

        Assert.Equal(bytes.Length + 2, coder.Skip([1, 2, .. bytes, 3], 2));
        Assert.Equal(WireCoder.Incomplete, coder.Skip(bytes, WireCoder.Incomplete));
        Assert.DoesNotContain(Enumerable.Range(0, bytes.Length), length => coder.Skip(bytes.AsSpan(0, length), 0) != WireCoder.Incomplete);
    });

    [Fact]
    public void Damaged_bytes_give_a_position_within_them_or_invalid_data() => Assert.All(Seeds, seed =>
    {
        var values = new RandomValues(seed);
        var shape = values.Shape(3);
        var coder = new WireCoder(shape);
        for (var i = 0; i < 5; i++)
        {
            var bytes = values.Damage(values.Encode(shape));
            AllowInvalidData(() => Assert.InRange(coder.Skip(bytes, 0), WireCoder.Incomplete, bytes.Length));
        }
    });

    [Fact]
    public void An_elements_parts_are_found_and_it_explodes_into_one_for_each_window() => Assert.All(Seeds, seed =>
    {
        var values = new RandomValues(seed);
        var shape = new ElementShape { Window = values.WindowShape(), Value = new CoderShape { Kind = Kind.Kv, Parts = { values.Shape(2), values.Shape(2) } } };
        var windows = Enumerable.Range(0, 1 + (seed % 3)).Select(_ => values.Encode(shape.Window)).ToList();
        var (timestamp, pane, key, value) = (values.Number(), values.Pane(), values.Encode(shape.Value.Parts[0]), values.Encode(shape.Value.Parts[1]));
        using var bytes = new ByteBuffer();
        bytes.WriteTimestamp(timestamp);
        bytes.WriteInt32(windows.Count);
        windows.ForEach(window => bytes.Write(window));
        pane.Write(bytes);
        bytes.Write([.. key, .. value]);
        var coder = new ElementCoder(shape);

        using var exploded = new ByteBuffer();
        coder.Explode(coder.Read([.. bytes.Span, 0xFF]), exploded);

        var found = new List<byte[]>();
        foreach (var element in coder.In(exploded.Span))
        {
            Assert.Equal((timestamp, pane.Timing), (element.Timestamp, element.Timing));
            Assert.Equal([key, value], new[] { element.Key.ToArray(), element.Value.ToArray() });
            found.Add(element.Window.ToArray());
        }

        Assert.Equal(windows, found);
        Assert.Throws<InvalidDataException>(() => { coder.Read(bytes.Span[..(seed % bytes.Length)]); });
        var damaged = values.Damage(bytes.ToArray());
        AllowInvalidData(() => coder.Explode(coder.Read(damaged), exploded));
    });

    [Fact]
    public void A_pane_is_read_as_it_was_written() => Assert.All(Seeds, seed =>
    {
        var values = new RandomValues(seed);
        var pane = values.Pane();
        using var bytes = new ByteBuffer();
        pane.Write(bytes);

        var reader = new ByteReader(bytes.Span);
        Assert.Equal((pane, true), (Pane.Read(ref reader), reader.AtEnd));
        var damaged = values.Damage(bytes.ToArray());
        AllowInvalidData(() =>
        {
            var other = new ByteReader(damaged);
            Pane.Read(ref other);
            Assert.Equal(damaged.Length - other.Rest.Length, Pane.Skip(damaged, 0));
        });
    });

    private static void AllowInvalidData(Action read)
    {
        if (Record.Exception(read) is { } error)
        {
            Assert.True(error is InvalidDataException, error.ToString());
        }
    }
}
