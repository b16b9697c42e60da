using JobServer.Protocol;
using Kind = JobServer.Protocol.CoderShape.Types.Kind;

namespace JobServer.Model.Tests;

/// <summary>Makes coder shapes, and encodes values of them as an SDK would.</summary>
internal sealed class RandomValues(int seed)
{
    private readonly Random _random = new(seed);

    public long Number() => _random.NextInt64(long.MinValue, long.MaxValue) >> _random.Next(64);

    public CoderShape WindowShape() => _random.Next(3) switch
    {
        0 => Of(Kind.GlobalWindow),
        1 => Of(Kind.IntervalWindow),
        _ => Of(Kind.CustomWindow, Of(Kind.LengthPrefixed)),
    };

    public CoderShape Shape(int depth) => (Kind)_random.Next(depth == 0 ? (int)Kind.CustomWindow : (int)Kind.WindowedValue + 1) switch
    {
        Kind.Kv => Of(Kind.Kv, Shape(depth - 1), Shape(depth - 1)),
        (Kind.Timer or Kind.WindowedValue) and var kind => Of(kind, Shape(depth - 1), WindowShape()),
        >= Kind.CustomWindow and var kind => Of(kind, Shape(depth - 1)),
        var kind => Of(kind),
    };

    /// <summary>Only panes that a trigger can give: the first has index 0, and an early one has no on-time index.</summary>
    public Pane Pane()
    {
        var timing = (PaneTiming)_random.Next(4);
        var index = timing == PaneTiming.Unknown ? 0 : _random.Next(3) * _random.Next(200);
        var onTimeIndex = timing switch { PaneTiming.Early => -1, PaneTiming.Late => _random.Next(index + 1), _ => 0 };
        return new Pane(index == 0, _random.Next(2) == 0, timing, index, onTimeIndex);
    }

    public byte[] Encode(CoderShape shape)
    {
        using var output = new ByteBuffer();
        Write(shape, output);
        return output.ToArray();
    }

    public byte[] Damage(byte[] bytes)
    {
        var damaged = bytes.ToList();
        for (var i = _random.Next(1, 4); i > 0; i--)
        {
            var at = _random.Next(damaged.Count + 1);
            damaged.RemoveRange(at, Math.Min(_random.Next(3), damaged.Count - at));
            damaged.InsertRange(at, _random.Next(3) == 0 ? Enumerable.Repeat((byte)0xFF, _random.Next(12)) : Bytes(_random.Next(3)));
        }

        return [.. damaged];
    }

    private static CoderShape Of(Kind kind, params CoderShape[] parts) => new() { Kind = kind, Parts = { parts } };

    private byte[] Bytes(int count)
    {
        var bytes = new byte[count];
        _random.NextBytes(bytes);
        return bytes;
    }

    private bool WriteFlag(ByteBuffer output)
    {
        var flag = _random.Next(2);
        output.WriteByte((byte)flag);
        return flag == 1;
    }

    private void Write(CoderShape shape, ByteBuffer output)
    {
        var parts = shape.Parts;
        switch (shape.Kind)
        {
            case Kind.LengthPrefixed or Kind.ShardedKey:
                output.WriteLengthPrefixed(Bytes(_random.Next(20) == 0 ? 130 : _random.Next(5)));
                break;
            case Kind.Varint:
                output.WriteVarint(Number());
                break;
            case Kind.Double or Kind.CustomWindow:
                output.Write(Bytes(8));
                break;
            case Kind.IntervalWindow:
                output.Write(Bytes(8));
                output.WriteVarint(Number());
                break;
            case Kind.Bool or Kind.Nullable when !WriteFlag(output):
                return;
            case Kind.Iterable or Kind.StateBackedIterable:
                WriteMany(parts[0], output, shape.Kind == Kind.StateBackedIterable);
                return;
            case Kind.Timer:
                Write(parts[0], output);
                output.WriteLengthPrefixed("tag"u8);
                WriteMany(parts[1], output, false);
                if (!WriteFlag(output))
                {
                    output.Write(Bytes(16));
                    Pane().Write(output);
                }

                return;
            case Kind.WindowedValue:
                output.Write(Bytes(8));
                WriteMany(parts[1], output, false);
                Pane().Write(output);
                Write(parts[0], output);
                return;
        }

        foreach (var part in parts)
        {
            Write(part, output);
        }
    }

    private void WriteMany(CoderShape element, ByteBuffer output, bool mayEndInToken)
    {
        var inBlocks = _random.Next(2) == 0;
        var count = _random.Next(3);
        output.WriteInt32(inBlocks ? -1 : count);
        for (; count > 0; count = inBlocks ? _random.Next(3) : 0)
        {
            if (inBlocks)
            {
                output.WriteVarint(count);
            }

            for (var i = 0; i < count; i++)
            {
                Write(element, output);
            }
        }

        if (inBlocks && mayEndInToken && _random.Next(2) == 0)
        {
            output.WriteVarint(-1);
            output.WriteLengthPrefixed("token"u8);
        }
        else if (inBlocks)
        {
            output.WriteVarint(0);
        }
    }
}
