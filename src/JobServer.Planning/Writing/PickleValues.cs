using System.Buffers.Binary;
using System.IO.Compression;
using System.Text;
using ICSharpCode.SharpZipLib;
using ICSharpCode.SharpZipLib.BZip2;

namespace JobServer.Planning.Writing;

/// <summary>
/// Lists the strings, bytes and numbers in a DoFn that Python's SDK has pickled, for <see cref="SettingsDigests"/>. It only reads
/// opcodes, and runs nothing. One thread uses an instance, once.
/// </summary>
/// <remarks>
/// Two pickles of one DoFn differ: cloudpickle gives each class a random id, a set's order changes from process to process, and a function
/// carries the path of its file and its line there. So the id, the path and the line are left out, and the values are sorted.
/// The opcodes are listed in https://github.com/python/cpython/blob/main/Lib/pickletools.py
/// </remarks>
internal sealed class PickleValues
{
    private const int MaxPickleBytes = 16 << 20;
    private const int ClassIdLength = 32;

    /// <summary>A code object has its file, its name and perhaps its qualified name, and then its first line.</summary>
    private const int MaxValuesFromFileToLine = 3;

    private readonly byte[] _pickle;
    private readonly List<Value> _values = [];
    private readonly Dictionary<long, Value?> _memo = [];
    private int _position;

    /// <summary>What the last opcode pushed, if that was a plain value.</summary>
    private Value? _top;

    private PickleValues(byte[] pickle) => _pickle = pickle;

    private enum ValueKind
    {
        Text,
        Bytes,
        Number,
        Constant,
    }

    /// <param name="payload">A compressed pickle, in base64.</param>
    /// <returns>Null if the payload is anything else, or is too large.</returns>
    public static List<string>? Read(ReadOnlySpan<byte> payload)
    {
        try
        {
            var pickle = Decompress(Convert.FromBase64String(Encoding.ASCII.GetString(payload)));
            return new PickleValues(pickle).ReadAll();
        }
        catch (Exception e) when (e is FormatException or InvalidDataException or IOException or SharpZipBaseException
            or IndexOutOfRangeException)
        {
            // The bzip2 decoder reports some damaged input as an index out of range.
            return null;
        }
    }

    private static byte[] Decompress(byte[] compressed)
    {
        using var source = new MemoryStream(compressed);
        using Stream decoder = compressed.AsSpan().StartsWith("BZh"u8)
            ? new BZip2InputStream(source)
            : new ZLibStream(source, CompressionMode.Decompress);
        using var pickle = new MemoryStream();
        var chunk = new byte[short.MaxValue];
        while (decoder.Read(chunk) is > 0 and var count)
        {
            pickle.Write(chunk, 0, count);
            if (pickle.Length > MaxPickleBytes)
            {
                throw new InvalidDataException("The pickle is too large.");
            }
        }

        return pickle.ToArray();
    }

    private List<string> ReadAll()
    {
        while (_position < _pickle.Length)
        {
            ReadOpcode((char)Take(1)[0]);
        }

        var kept = new List<string>();
        for (var index = 0; index < _values.Count; index++)
        {
            if (!IsClassId(index) && !IsFile(index) && !IsFirstLine(index) && !IsFirstLine(index - 1))
            {
                kept.Add($"{_values[index].Kind} {_values[index].Content}");
            }
        }

        kept.Sort(StringComparer.Ordinal);
        return kept;
    }

    private void ReadOpcode(char opcode)
    {
        switch (opcode)
        {
            case '\x94': // MEMOIZE
                _memo[_memo.Count] = _top;
                break;
            case 'q' or 'r': // BINPUT, LONG_BINPUT
                _memo[TakeNumber(opcode == 'q' ? sizeof(byte) : sizeof(int))] = _top;
                break;
            case 'h' or 'j': // BINGET, LONG_BINGET
                Push(_memo.GetValueOrDefault(TakeNumber(opcode == 'h' ? sizeof(byte) : sizeof(int))));
                break;
            case '\x80' or '\x95': // PROTO, FRAME
                Take(opcode == '\x80' ? sizeof(byte) : sizeof(long));
                break;
            default:
                Push(ReadValue(opcode));
                break;
        }
    }

    /// <returns>Null for an opcode that has no argument, and only builds objects from other values.</returns>
    private Value? ReadValue(char opcode) => opcode switch
    {
        // The strings and the bytes, after lengths of each size.
        '\x8c' or 'U' => new(ValueKind.Text, TakeCounted(sizeof(byte))),
        'X' or 'T' => new(ValueKind.Text, TakeCounted(sizeof(int))),
        '\x8d' => new(ValueKind.Text, TakeCounted(sizeof(long))),
        'C' => new(ValueKind.Bytes, TakeCounted(sizeof(byte))),
        'B' => new(ValueKind.Bytes, TakeCounted(sizeof(int))),
        '\x8e' or '\x96' => new(ValueKind.Bytes, TakeCounted(sizeof(long))),

        // The integers, the float, and the codes of extensions.
        'K' or '\x82' => new(ValueKind.Number, Take(sizeof(byte))),
        'M' or '\x83' => new(ValueKind.Number, Take(sizeof(short))),
        'J' or '\x84' => new(ValueKind.Number, Take(sizeof(int))),
        'G' => new(ValueKind.Number, Take(sizeof(double))),
        '\x8a' => new(ValueKind.Number, TakeCounted(sizeof(byte))),
        '\x8b' => new(ValueKind.Number, TakeCounted(sizeof(int))),

        // None, True and False.
        'N' or '\x88' or '\x89' => new(ValueKind.Constant, opcode.ToString()),

        // GLOBAL, and the other opcodes whose arguments are lines of text.
        'c' or 'i' => new(ValueKind.Text, $"{TakeLine()} {TakeLine()}"),
        'I' or 'L' or 'F' or 'S' or 'V' or 'P' or 'g' or 'p' => new(ValueKind.Text, TakeLine()),
        _ => null,
    };

    private void Push(Value? value)
    {
        _top = value;
        if (value is not null)
        {
            _values.Add(value);
        }
    }

    private Value? At(int index) => _values.ElementAtOrDefault(index);

    private bool IsClassId(int index) =>
        At(index) is { Kind: ValueKind.Text, Content: { Length: ClassIdLength } text }
        && text.All(char.IsAsciiHexDigitLower)
        && At(index + 1) is { Kind: ValueKind.Constant };

    private bool IsFile(int index) => At(index) is { Kind: ValueKind.Text } text && text.Content.EndsWith(".py", StringComparison.Ordinal);

    /// <summary>The table of the code's other lines comes next.</summary>
    private bool IsFirstLine(int index) =>
        At(index) is { Kind: ValueKind.Number }
        && At(index + 1) is { Kind: ValueKind.Bytes }
        && Enumerable.Range(index - MaxValuesFromFileToLine, MaxValuesFromFileToLine).Any(IsFile);

    /// <summary>Each character of the result stands for one byte.</summary>
    private string Take(long count)
    {
        if (count < 0 || count > _pickle.Length - _position)
        {
            throw new InvalidDataException("The pickle is cut short.");
        }

        var taken = Encoding.Latin1.GetString(_pickle, _position, (int)count);
        _position += (int)count;
        return taken;
    }

    private long TakeNumber(int size)
    {
        Span<byte> bytes = stackalloc byte[sizeof(long)];
        Encoding.Latin1.GetBytes(Take(size), bytes);
        return BinaryPrimitives.ReadInt64LittleEndian(bytes);
    }

    private string TakeCounted(int countSize) => Take(TakeNumber(countSize));

    private string TakeLine() => Take(_pickle.AsSpan(_position).IndexOf((byte)'\n') + 1);

    private sealed record Value(ValueKind Kind, string Content);
}
