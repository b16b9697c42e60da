using JobServer.Spark.Bridge.Messages;
using JobServer.Spark.Engine.Applications;
using JobServer.Testing;

namespace JobServer.Spark.Tests;

public sealed class CollectBufferTests
{
    [Fact]
    public void Only_the_overflow_of_the_attempt_that_won_is_collected()
    {
        using var folder = new TempFolder();

        // Each block follows its length. The overflow of the first task ends in the middle of a block.
        byte[] twoBlocks = [0, 0, 0, 3, 1, 2, 3, 0, 0, 0, 1, 4];
        byte[] oneBlock = [0, 0, 0, 1, 5];
        var collected = new List<byte[]>();
        using (var buffer = new CollectBuffer(folder.Path))
        {
            buffer.Append("lost", [9, 9, 9]);
            buffer.Append("won", twoBlocks.AsSpan(..6));
            var result = new CollectResult([new CollectedTask("won", twoBlocks.AsMemory(6..)), new CollectedTask("small", oneBlock)]);
            buffer.ReadBlocks(result, block => collected.Add(block.ToArray()), CancellationToken.None);
        }

        Assert.Equal([[1, 2, 3], [4], [5]], collected);
        Assert.Empty(Directory.GetFiles(folder.Path));
    }
}
