using JobServer.Jobs;
using JobServer.Protocol;
using State = JobServer.Protocol.Jobs.JobState.Types.Enum;

namespace JobServer.Tests.Server;

/// <summary>What a job's message buffer keeps, and how it is read in pages.</summary>
public class MessageBufferTests
{
    [Theory]
    [InlineData(1)]
    [InlineData(2)]
    [InlineData(3)]
    public void Paging_from_any_position_gives_the_newest_messages_and_every_state_in_order(int seed)
    {
        var random = new Random(seed);
        var maxLines = random.Next(1, 40);
        var buffer = new MessageBuffer(maxLines);
        var messageNumbers = new List<long>();
        var stateNumbers = new List<long>();
        for (var number = 1; number <= 300; number++)
        {
            if (random.Next(10) == 0)
            {
                buffer.Add(new LogLine { Text = "x" }, State.Running);
                stateNumbers.Add(number);
            }
            else
            {
                buffer.Add(new LogLine { Text = "x" });
                messageNumbers.Add(number);
            }

            var after = random.Next(number + 1);
            var kept = messageNumbers.TakeLast(maxLines).Concat(stateNumbers).Order();
            Assert.Equal(kept.Where(each => each > after), ReadInRandomPages(buffer, after, random));
        }
    }

    [Fact]
    public void Closing_wakes_a_reader_and_only_the_last_page_is_marked_closed()
    {
        var buffer = new MessageBuffer(10);
        var changed = buffer.Read(0).Changed;
        Assert.False(changed.IsCompleted);

        buffer.Close([new(1, new LogLine()), new(2, new LogLine(), State.Done)]);
        buffer.Add(new LogLine { Text = "too late" });

        Assert.True(changed.IsCompleted);
        Assert.False(buffer.Read(after: 0, limit: 1).Closed);
        Assert.True(buffer.Read(after: 1, limit: 1).Closed);
        Assert.Equal(2, buffer.LastNumber);
    }

    [Fact]
    public void Long_lines_are_bounded_by_their_length_too()
    {
        var buffer = new MessageBuffer(10_000);
        var line = new LogLine { Text = new string('x', 10_000) };
        for (var i = 0; i < 1000; i++)
        {
            buffer.Add(line);
        }

        Assert.Equal(400, buffer.Read(0).Entries.Count);
    }

    /// <returns>The number of each entry that was read.</returns>
    private static List<long> ReadInRandomPages(MessageBuffer buffer, long after, Random random)
    {
        var numbers = new List<long>();
        while (true)
        {
            var entries = buffer.Read(after, limit: random.Next(1, 9)).Entries;
            if (entries.Count == 0)
            {
                return numbers;
            }

            numbers.AddRange(entries.Select(entry => entry.Number));
            after = entries[^1].Number;
        }
    }
}
