using JobServer.Commands;

namespace JobServer.Tests.Commands;

/// <summary>A command that runs in this process, with an environment and a terminal of its own.</summary>
internal sealed class Cli : IDisposable
{
    private readonly StringWriter output = new();
    private readonly StringWriter errors = new();
    private readonly TextWriter guarded;
    private readonly Task<int> status;

    public Cli(string[] args, Dictionary<string, string>? environment = null, (int, int)? screen = null)
    {
        guarded = TextWriter.Synchronized(output);
        status = CommandLine.RunAsync(args, new Terminal(guarded, errors, screen is { } size ? () => size : null), name => environment?.GetValueOrDefault(name));
    }

    /// <summary>So far.</summary>
    public string Output
    {
        get
        {
            lock (guarded)
            {
                return output.ToString();
            }
        }
    }

    /// <returns>What it printed; or its errors, if it printed nothing else.</returns>
    public async Task<string> EndsAsync(int expected = 0)
    {
        var actual = await status.WaitAsync(Testing.Eventually.Deadline);
        Assert.True(actual == expected, $"It ended with {actual}, not {expected}:\n{Output}{errors}");
        return Output.Length > 0 ? Output : errors.ToString();
    }

    public static async Task<string> RunAsync(int expected, string[] args, Dictionary<string, string>? environment = null)
    {
        using var cli = new Cli(args, environment);
        return await cli.EndsAsync(expected);
    }

    public void Dispose()
    {
        guarded.Dispose();
        output.Dispose();
        errors.Dispose();
    }
}
