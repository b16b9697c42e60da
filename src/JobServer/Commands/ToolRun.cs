using System.ComponentModel;
using System.Diagnostics;

namespace JobServer.Commands;

/// <summary>What a program said when it was asked for its version.</summary>
/// <param name="Output">Both streams; or why there is none.</param>
internal sealed record ToolRun(bool Started, bool Succeeded, string Output)
{
    private static readonly TimeSpan Patience = TimeSpan.FromSeconds(60);

    public string LastLine => Jobs.Texts.Shorten(Output.Trim().Split('\n')[^1].Trim(), 300);

    public static async Task<ToolRun> OfAsync(string program, params string[] arguments)
    {
        try
        {
            using var process = Process.Start(new ProcessStartInfo(program, arguments) { RedirectStandardInput = true, RedirectStandardOutput = true, RedirectStandardError = true })!;
            process.StandardInput.Close();
            try
            {
                var output = Task.WhenAll(process.StandardOutput.ReadToEndAsync(), process.StandardError.ReadToEndAsync());
                await Task.WhenAll(output, process.WaitForExitAsync()).WaitAsync(Patience);
                return new(true, process.ExitCode == 0, string.Concat(await output));
            }
            catch (TimeoutException)
            {
                process.Kill(entireProcessTree: true);
                return new(true, false, $"It gave no answer in {Patience.TotalSeconds} s.");
            }
        }
        catch (Win32Exception error)
        {
            return new(false, false, new Win32Exception(error.NativeErrorCode).Message);
        }
    }
}
