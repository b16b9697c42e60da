using System.Buffers;
using JobServer.Model;
using Microsoft.AspNetCore.Connections;

namespace JobServer.Harness.Transport;

/// <summary>
/// Supplies the memory for Kestrel's pipes, in large blocks. Kestrel's own are 4 kB, and it takes a system call to fill each one.
/// Any thread may call it.
/// </summary>
internal sealed class BlockPool : MemoryPool<byte>, IMemoryPoolFactory<byte>
{
    private const int BlockBytes = 128 << 10;

    public override int MaxBufferSize => BlockBytes;

    public MemoryPool<byte> Create(MemoryPoolOptions? options = null) => this;

    public override IMemoryOwner<byte> Rent(int minBufferSize = -1) => new Block();

    protected override void Dispose(bool disposing)
    {
        // The arrays belong to the process's pool.
    }

    private sealed class Block : IMemoryOwner<byte>
    {
        private byte[]? _array = BufferPool.Rent(BlockBytes);

        public Memory<byte> Memory => _array;

        public void Dispose()
        {
            // An array that was returned twice would be lent to two users at once.
            var array = Interlocked.Exchange(ref _array, null);
            if (array is not null)
            {
                BufferPool.Return(array);
            }
        }
    }
}
