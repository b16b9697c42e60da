using System.Buffers;
using JobServer.Model;
using Microsoft.AspNetCore.Connections;

namespace JobServer.Harness.Transport;

/// <summary>Memory for Kestrel's pipes. Its own blocks are 4 kB, and it makes a system call to fill each.</summary>
internal sealed class BlockPool : MemoryPool<byte>, IMemoryPoolFactory<byte>
{
    private const int BlockBytes = 128 << 10;

    public override int MaxBufferSize => BlockBytes;

    public MemoryPool<byte> Create(MemoryPoolOptions? options = null) => this;

    public override IMemoryOwner<byte> Rent(int minBufferSize = -1) => new Block();

    protected override void Dispose(bool disposing)
    {
    }

    private sealed class Block : IMemoryOwner<byte>
    {
        private byte[]? _array = BufferPool.Rent(BlockBytes);

        public Memory<byte> Memory => _array;

        public void Dispose()
        {
            if (Interlocked.Exchange(ref _array, null) is { } array)
            {
                BufferPool.Return(array);
            }
        }
    }
}
