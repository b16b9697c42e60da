using JobServer.Protocol;
using JobServer.Protocol.Bridge;
using JobServer.Spark.Engine.Jobs;
using FailureKind = JobServer.Protocol.Failure.Types.Kind;

namespace JobServer.Spark.Tests;

public sealed class FailedAttemptsTests
{
    private readonly Failure _whole = new() { Kind = FailureKind.UserCode, Message = "all of it", TransformId = "t" };
    private readonly FailedAttempts _attempts = new();

    public FailedAttemptsTests()
    {
        _attempts.Add(new FailedAttempt { Mark = "b2", Failure = _whole });
        _attempts.Add(new FailedAttempt { Mark = "c3", Failure = new Failure { Message = "another task's" } });
    }

    [Fact]
    public void Sparks_error_gives_back_the_failure_of_the_last_attempt()
    {
        // The summary holds something that looks like a mark, and only the first one counts.
        const string Error = "Task 0 failed 4 times, most recent failure: java.io.IOException: [beam b2] all [beam lost] [/beam]\n\tat x";
        Assert.Equal(_whole, _attempts.Explain("Step", Error));
    }

    [Fact]
    public void A_failure_that_the_bridge_marked_is_made_from_its_summary()
    {
        var expected = new Failure { Kind = FailureKind.Lost, Message = "It\ndied." };
        Assert.Equal(expected, _attempts.Explain("Step", "IOException: [beam lost] It\ndied. [/beam]"));
    }

    [Fact]
    public void Sparks_own_error_is_passed_on_without_its_stack_trace()
    {
        var expected = new Failure
        {
            Kind = FailureKind.Lost,
            Message = "Spark could not run 'Step': ExecutorLostFailure (killed by YARN)",
        };
        Assert.Equal(expected, _attempts.Explain("Step", "ExecutorLostFailure (killed by YARN)\n\tat x"));
    }
}
