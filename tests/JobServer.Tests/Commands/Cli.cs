using JobServer.Commands;

namespace JobServer.Tests.Commands;

/// <summary>A command that runs in this process, with an environment and a terminal of its own.</summary>
internal sealed class Cli : IDisposable
{
    private readonly StringWriter _output = new();
    private readonly StringWriter _errors = new();
    private readonly TextWriter _guarded;
    private readonly Task<int> _status;

    public Cli(string[] args, Dictionary<string, string>? environment = null, (int, int)? screen = null)
    {
        _guarded = TextWriter.Synchronized(_output);
        _status = CommandLine.RunAsync(args, new Terminal(_guarded, _errors, screen is { } size ? () => size : null), name => environment?.GetValueOrDefault(name));
    }

    /// <summary>So far.</summary>
    public string Output
    {
        get
        {
            lock (_guarded)
            {
                return _output.ToString();
            }
        }
    }

    /// <returns>What it printed; or its errors, if it printed nothing else.</returns>
    public async Task<string> EndsAsync(int expected = 0)
    {
        var actual = await _status.WaitAsync(Testing.Eventually.Deadline);
        Assert.True(actual == expected, $"It ended with {actual}, not {expected}:\n{Output}{_errors}");
        return Output.Length > 0 ? Output : _errors.ToString();
    }

    public static async Task<string> RunAsync(int expected, string[] args, Dictionary<string, string>? environment = null)
    {
        using var cli = new Cli(args, environment);
        return await cli.EndsAsync(expected);
    }

    public void Dispose()
    {
        _guarded.Dispose();
        _output.Dispose();
        _errors.Dispose();
    }
}
