using JobServer.Platform;

namespace JobServer.Model.Tests;

public sealed class OutputTailTests
{
    private readonly OutputTail _tail = new();

    [Fact]
    public void No_output_adds_nothing_to_a_message() => Assert.Equal("", _tail.Quote());

    [Fact]
    public void Output_is_quoted_in_order_and_indented()
    {
        _tail.Add("first");
        _tail.Add("second");

        Assert.Equal("\nIts last output:\n  first\n  second", _tail.Quote());
    }

    [Fact]
    public void Only_the_last_forty_lines_are_kept()
    {
        var lines = Enumerable.Range(0, 100).Select(number => $"line {number}").ToList();

        lines.ForEach(_tail.Add);

        Assert.Equal(lines[60..], _tail.Lines);
    }

    [Fact]
    public void A_very_long_line_is_cut_and_displaces_those_before_it()
    {
        _tail.Add("earlier");
        _tail.Add(new string('x', 20_000));

        Assert.Equal([new string('x', 8_000)], _tail.Lines);
    }
}
