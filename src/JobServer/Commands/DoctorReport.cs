using System.Text.Json.Serialization;

namespace JobServer.Commands;

/// <param name="Status">ok; warning if only some jobs would fail; problem if the server or all its jobs would.</param>
internal sealed record Finding(string Check, string Status, string Detail, string? Remedy)
{
    public static Finding Ok(string check, string detail) => new(check, "ok", detail, null);

    public static Finding Bad(string check, bool needed, string detail, string remedy) => new(check, needed ? "problem" : "warning", detail, remedy);
}

internal sealed record DoctorReport(IReadOnlyList<Finding> Findings)
{
    public bool Ok => Findings.All(finding => finding.Status != "problem");

    /// <returns>The exit status.</returns>
    public int Print(Terminal terminal, bool json)
    {
        if (json)
        {
            terminal.PrintJson(this, DoctorJson.Default.DoctorReport);
        }
        else
        {
            terminal.Print(Terminal.Table(Findings.SelectMany(finding => new[]
            {
                new[] { finding.Status, finding.Check, finding.Detail },
                ["", "", $"Mend: {finding.Remedy}"],
            }.Take(finding.Remedy is null ? 1 : 2))));
            terminal.Print("", Ok ? "The server can run with these flags." : "Mend the problems, and run doctor again.");
        }

        return Ok ? 0 : CommandLine.Failed;
    }
}

[JsonSourceGenerationOptions(PropertyNamingPolicy = JsonKnownNamingPolicy.CamelCase)]
[JsonSerializable(typeof(DoctorReport))]
internal sealed partial class DoctorJson : JsonSerializerContext;
