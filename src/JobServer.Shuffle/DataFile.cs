using JobServer.Model;
using Microsoft.Win32.SafeHandles;

namespace JobServer.Shuffle;

/// <summary>
/// A local file of blocks, spilled groups or sorted runs. It only grows, so an <see cref="Extent"/> of it stays valid until it is
/// disposed, which deletes it. Any thread may append to it or read it.
/// </summary>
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

    /// <summary>Opens an existing file for reading, and takes over the duty to delete it.</summary>
    public static DataFile Adopt(string path) => new(path, FileMode.Open, FileAccess.Read);

    public Extent Append(ReadOnlySpan<byte> bytes)
    {
        // Reserving the range first lets several threads write at once, without a lock.
        var end = Interlocked.Add(ref _length, bytes.Length);
        var offset = end - bytes.Length;
        RandomAccess.Write(_handle, bytes, offset);
        return new Extent(this, offset, bytes.Length);
    }

    /// <summary>Fills all of <paramref name="destination"/>.</summary>
    /// <exception cref="InvalidDataException">The range is not within the file.</exception>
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

/// <summary>A range of bytes in a <see cref="DataFile"/>.</summary>
public readonly record struct Extent(DataFile File, long Offset, int Length)
{
    /// <summary>Appends the bytes to <paramref name="output"/>.</summary>
    public void CopyTo(ByteBuffer output) => File.Read(Offset, output.Extend(Length));
}
