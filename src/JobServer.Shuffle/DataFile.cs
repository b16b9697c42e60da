using Microsoft.Win32.SafeHandles;

namespace JobServer.Shuffle;

/// <summary>A local file that only grows, and that any thread may append to or read. Disposing deletes it.</summary>
public sealed class DataFile : IDisposable
{
    private readonly SafeFileHandle _handle;
    private long _length;

    private DataFile(string path, FileMode mode, FileAccess access)
    {
        Path = path;
        _handle = File.OpenHandle(path, mode, access, FileShare.ReadWrite | FileShare.Delete);
        _length = RandomAccess.GetLength(_handle);
    }

    public string Path { get; }

    public long Length => Interlocked.Read(ref _length);

    public static DataFile Create(ScratchSpace scratch) => new(scratch.NewPath(), FileMode.CreateNew, FileAccess.ReadWrite);

    /// <summary>Takes over an existing file, to read it.</summary>
    public static DataFile Adopt(string path) => new(path, FileMode.Open, FileAccess.Read);

    public Extent Append(ReadOnlySpan<byte> bytes)
    {
        var offset = Interlocked.Add(ref _length, bytes.Length) - bytes.Length;
        RandomAccess.Write(_handle, bytes, offset);
        return new Extent(this, offset, bytes.Length);
    }

    /// <exception cref="InvalidDataException">The file is too short.</exception>
    public void Read(long offset, Span<byte> destination)
    {
        while (!destination.IsEmpty)
        {
            var count = offset < 0 ? 0 : RandomAccess.Read(_handle, destination, offset);
            if (count == 0)
            {
                throw new InvalidDataException($"A file ends at byte {Length}, before the data that it should hold.");
            }

            offset += count;
            destination = destination[count..];
        }
    }

    public void Dispose()
    {
        _handle.Dispose();
        if (File.Exists(Path))
        {
            File.Delete(Path);
        }
    }
}

/// <summary>Some bytes of a file.</summary>
public readonly record struct Extent(DataFile File, long Offset, int Length)
{
    public void CopyTo(Model.ByteBuffer output) => File.Read(Offset, output.Extend(Length));
}
