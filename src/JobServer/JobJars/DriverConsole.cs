using System.Globalization;
using JobServer.Protocol;
using JobServer.Security;

namespace JobServer.JobJars;

/// <summary>
/// Prints the messages of a job jar's job to standard output, which ends up in the Spark driver's log. Any thread may print.
/// </summary>
internal sealed class DriverConsole
{
    private volatile JobSecrets? _secrets;

    /// <summary>Masks these secrets in every later line. They are known only once the jar has been read.</summary>
    public void Mask(JobSecrets secrets) => _secrets = secrets;

    public void Print(LogLine line)
    {
        var level = SeverityOf(line).ToString().ToUpperInvariant();
        var masked = _secrets?.Hide(line.Text) ?? line.Text;

        // Later lines are indented, so that each message stands out in the driver's log.
        var text = masked.TrimEnd().Replace("\n", "\n    ");
        Console.WriteLine(string.Create(CultureInfo.InvariantCulture, $"{DateTime.Now:yyyy-MM-dd HH:mm:ss.fff} {level,-5} {text}"));
    }

    public void PrintIfAtLeast(Severity minSeverity, LogLine line)
    {
        if (SeverityOf(line) >= minSeverity)
        {
            Print(line);
        }
    }

    private static Severity SeverityOf(LogLine line) => line.Severity == Severity.Unspecified ? Severity.Info : line.Severity;
}
