using JobServer.Commands;
using JobServer.Testing;

namespace JobServer.Tests.Commands;

/// <summary>A command that runs in this process, with an environment and a terminal of its own.</summary>
internal sealed class Cli : IDisposable
{
    private readonly StringWriter _output = new();
    private readonly StringWriter _errors = new();

    // The command writes on other threads while a test reads. This writer locks itself for each write.
    private readonly TextWriter _synchronizedOutput;
    private readonly Task<int> _exitStatus;

    /// <param name="screen">The size of the terminal, or null if the output is a pipe.</param>
    public Cli(string[] args, Dictionary<string, string>? environment = null, (int Columns, int Rows)? screen = null)
    {
        _synchronizedOutput = TextWriter.Synchronized(_output);
        var terminal = new Terminal(_synchronizedOutput, _errors, screen is { } size ? () => size : null);
        _exitStatus = CommandLine.RunAsync(args, terminal, name => environment?.GetValueOrDefault(name));
    }

    /// <summary>What it has printed so far.</summary>
    public string Output
    {
        get
        {
            lock (_synchronizedOutput)
            {
                return _output.ToString();
            }
        }
    }

    /// <summary>Waits for the command to end, and asserts its exit status.</summary>
    /// <returns>What it printed; or its errors, if it printed nothing else.</returns>
    public async Task<string> EndsAsync(int expected = 0)
    {
        var actual = await _exitStatus.WaitAsync(Eventually.Deadline);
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
        _synchronizedOutput.Dispose();
        _output.Dispose();
        _errors.Dispose();
    }
}
