using JobServer.Jobs;
using JobServer.Protocol;
using State = JobServer.Protocol.Jobs.JobState.Types.Enum;

namespace JobServer.Tests.Server;

public class MessageBufferTests
{
    [Theory]
    [InlineData(1)]
    [InlineData(2)]
    [InlineData(3)]
    public void Paging_from_any_place_gives_the_newest_messages_and_every_state_in_order(int seed)
    {
        var random = new Random(seed);
        var kept = random.Next(1, 40);
        var log = new MessageBuffer(kept);
        var (messages, states) = (new List<long>(), new List<long>());
        for (var number = 1; number <= 300; number++)
        {
            var isState = random.Next(10) == 0;
            log.Add(new LogLine { Text = "x" }, isState ? State.Running : State.Unspecified);
            (isState ? states : messages).Add(number);

            var after = random.Next(number + 1);
            var read = new List<long>();
            for (var position = (long)after; log.Read(position, random.Next(1, 9)).Entries is [.., var last] entries; position = last.Number)
            {
                read.AddRange(entries.Select(entry => entry.Number));
            }

            Assert.Equal(messages.TakeLast(kept).Concat(states).Where(each => each > after).Order(), read);
        }
    }

    [Fact]
    public void A_reader_is_woken_by_news_and_told_of_the_end_only_with_the_last_page()
    {
        var log = new MessageBuffer(10);
        var waiting = log.Read(0).Changed;
        Assert.False(waiting.IsCompleted);
        log.Close([new(1, new LogLine()), new(2, new LogLine(), State.Done)]);
        log.Add(new LogLine { Text = "too late" });
        Assert.Equal((true, false, true, 2), (waiting.IsCompleted, log.Read(0, 1).Closed, log.Read(1, 1).Closed, log.Last));
    }

    [Fact]
    public void Long_lines_are_bounded_by_their_length_too()
    {
        var log = new MessageBuffer(10_000);
        var line = new LogLine { Text = new string('x', 10_000) };
        for (var i = 0; i < 1000; i++)
        {
            log.Add(line);
        }

        Assert.Equal(400, log.Read(0).Entries.Count);
    }
}
