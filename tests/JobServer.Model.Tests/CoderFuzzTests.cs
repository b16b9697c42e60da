using CsCheck;
using JobServer.Model.Coders;
using JobServer.Protocol;
using JobServer.Testing;
using Kind = JobServer.Protocol.CoderShape.Types.Kind;

namespace JobServer.Model.Tests;

/// <summary>Gives the coders random values of random shapes: whole, cut short and damaged.</summary>
public sealed class CoderFuzzTests
{
    private const int Cases = 2000;

    private static readonly Gen<KeyedElement> Elements = Encodings.WindowShapes.SelectMany(window => Gen.Select(
        Encodings.ValuesOf(window).Array[1, 3],
        Encodings.Numbers,
        Encodings.Panes,
        Encodings.Values(depth: 2),
        Encodings.Values(depth: 2),
        (windows, timestamp, pane, key, value) => new KeyedElement(window, windows, timestamp, pane, key, value)));

    [Fact]
    public void A_value_is_read_to_its_end_and_every_prefix_is_incomplete() => Encodings.Values(depth: 3).Holds(Cases, value =>
    {
        var coder = new WireCoder(value.Shape);
        var bytes = value.Bytes;
        byte[] amidOtherBytes = [1, 2, .. bytes, 3];

        Assert.Equal(bytes.Length + 2, coder.Skip(amidOtherBytes, position: 2));
        Assert.Equal(WireCoder.Incomplete, coder.Skip(bytes, WireCoder.Incomplete));
        Assert.DoesNotContain(Enumerable.Range(0, bytes.Length), length => coder.Skip(bytes.AsSpan(0, length), 0) != WireCoder.Incomplete);
    });

    [Fact]
    public void Damaged_bytes_give_a_position_within_them_or_invalid_data() =>
        Gen.Select(Encodings.Values(depth: 3), Damage.Shifting).Holds(5 * Cases, sample =>
        {
            var (value, damage) = sample;
            var bytes = damage.ApplyTo(value.Bytes);

            AllowInvalidData(() => Assert.InRange(new WireCoder(value.Shape).Skip(bytes, 0), WireCoder.Incomplete, bytes.Length));
        });

    [Fact]
    public void An_elements_parts_are_found_and_it_explodes_into_one_for_each_window() => Elements.Holds(Cases, whole =>
    {
        var coder = whole.Coder();
        using var exploded = new ByteBuffer();

        byte[] withAnotherByteAfter = [.. whole.Encode(), 0xFF];
        coder.Explode(coder.Read(withAnotherByteAfter), exploded);

        var found = new List<byte[]>();
        foreach (var element in coder.In(exploded.Span))
        {
            Assert.Equal((whole.Timestamp, whole.Pane.Timing), (element.Timestamp, element.Timing));
            Assert.Equal(whole.Key.Bytes, element.Key.ToArray());
            Assert.Equal(whole.Value.Bytes, element.Value.ToArray());
            found.Add(element.Window.ToArray());
        }

        Assert.Equal(whole.Windows, found);
    });

    [Fact]
    public void An_element_that_is_cut_short_or_damaged_gives_no_error_but_invalid_data() =>
        Gen.Select(Elements, Gen.Int[0, 1000], Damage.Shifting).Holds(Cases, sample =>
        {
            var (element, cut, damage) = sample;
            var coder = element.Coder();
            var bytes = element.Encode();
            using var exploded = new ByteBuffer();

            Assert.Throws<InvalidDataException>(() => { coder.Read(bytes.AsSpan(0, cut % bytes.Length)); });
            AllowInvalidData(() => coder.Explode(coder.Read(damage.ApplyTo(bytes)), exploded));
        });

    [Fact]
    public void A_pane_is_read_as_it_was_written() => Gen.Select(Encodings.Panes, Damage.Shifting).Holds(Cases, sample =>
    {
        var (pane, damage) = sample;
        using var bytes = new ByteBuffer();
        pane.Write(bytes);

        var reader = new ByteReader(bytes.Span);
        Assert.Equal(pane, Pane.Read(ref reader));
        Assert.True(reader.AtEnd);

        // If damaged bytes are still a pane, reading and skipping must agree on its length.
        var damaged = damage.ApplyTo(bytes.Span);
        AllowInvalidData(() =>
        {
            var other = new ByteReader(damaged);
            Pane.Read(ref other);
            Assert.Equal(damaged.Length - other.Rest.Length, Pane.Skip(damaged, 0));
        });
    });

    /// <summary>Passes if the action returns or refuses its input, and fails on any other exception.</summary>
    private static void AllowInvalidData(Action read)
    {
        if (Record.Exception(read) is { } error)
        {
            Assert.True(error is InvalidDataException, error.ToString());
        }
    }

    private sealed record KeyedElement(CoderShape Window, byte[][] Windows, long Timestamp, Pane Pane, Encoded Key, Encoded Value)
    {
        public ElementCoder Coder() =>
            new(new ElementShape { Window = Window, Value = new CoderShape { Kind = Kind.Kv, Parts = { Key.Shape, Value.Shape } } });

        public byte[] Encode()
        {
            using var bytes = new ByteBuffer();
            bytes.WriteTimestamp(Timestamp);
            bytes.WriteInt32(Windows.Length);
            foreach (var window in Windows)
            {
                bytes.Write(window);
            }

            Pane.Write(bytes);
            bytes.Write([.. Key.Bytes, .. Value.Bytes]);
            return bytes.ToArray();
        }
    }
}
