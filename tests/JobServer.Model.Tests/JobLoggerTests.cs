using JobServer.Model.Logging;
using JobServer.Protocol;
using Microsoft.Extensions.Logging;
using Microsoft.Extensions.Time.Testing;
using Severity = JobServer.Protocol.Fn.LogEntry.Types.Severity.Types.Enum;

namespace JobServer.Model.Tests;

public sealed class JobLoggerTests
{
    private readonly FakeTimeProvider _time = new(DateTimeOffset.FromUnixTimeMilliseconds(1_234));
    private readonly List<LogLine> _lines = [];
    private readonly JobLogger _log;

    public JobLoggerTests() => _log = new JobLogger(LogSources.Worker, _lines.Add, _time);

    [Fact]
    public void A_line_has_its_time_its_source_and_its_text_with_any_braces()
    {
        _log.Warn("The DoFn {name} failed.");

        var expected = new LogLine { Time = 1_234, Severity = Severity.Warn, Source = "worker", Text = "The DoFn {name} failed." };
        Assert.Equal(expected, Assert.Single(_lines));
    }

    [Theory]
    [InlineData(LogLevel.Trace, Severity.Trace)]
    [InlineData(LogLevel.Debug, Severity.Debug)]
    [InlineData(LogLevel.Information, Severity.Info)]
    [InlineData(LogLevel.Warning, Severity.Warn)]
    [InlineData(LogLevel.Error, Severity.Error)]
    [InlineData(LogLevel.Critical, Severity.Critical)]
    public void Every_level_is_written_with_its_severity(LogLevel level, Severity severity)
    {
        _log.Log(level, default, "text", exception: null, (text, _) => text);

        Assert.True(_log.IsEnabled(level));
        Assert.Equal(severity, Assert.Single(_lines).Severity);
    }

    [Fact]
    public void An_exception_follows_the_text_on_a_new_line()
    {
        var failure = new IOException("No space.");

        _log.Log(LogLevel.Error, default, "The upload failed.", failure, (text, _) => text);

        Assert.Equal("The upload failed.\nSystem.IO.IOException: No space.", Assert.Single(_lines).Text);
    }

    [Fact]
    public void A_logger_for_events_sends_each_line_as_an_event()
    {
        var events = new List<WorkerEvent>();

        JobLogger.ForEvents(LogSources.SparkEngine, events.Add, _time).Info("Started.");

        var expected = new LogLine { Time = 1_234, Severity = Severity.Info, Source = "spark", Text = "Started." };
        Assert.Equal(expected, Assert.Single(events).Log);
    }
}
