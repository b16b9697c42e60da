using System.Text.Json.Serialization;

namespace JobServer.Commands;

/// <summary>The result of one of <see cref="Doctor"/>'s checks. Its public properties are the fields of <c>doctor --json</c>.</summary>
/// <param name="Status">ok; warning if only some jobs would fail; problem if the server or all its jobs would.</param>
internal sealed record Finding(string Check, string Status, string Detail, string? Remedy)
{
    internal bool IsOk => Status == "ok";

    internal bool IsProblem => Status == "problem";

    public static Finding Ok(string check, string detail) => new(check, "ok", detail, Remedy: null);

    /// <param name="isRequired">Whether the server, or all of its jobs, would fail without what was checked.</param>
    public static Finding Failed(string check, bool isRequired, string detail, string remedy) =>
        new(check, isRequired ? "problem" : "warning", detail, remedy);
}

/// <summary>All that <see cref="Doctor"/> found, and how it is printed.</summary>
internal sealed record DoctorReport(IReadOnlyList<Finding> Findings)
{
    /// <summary>Whether the server can run. It can in spite of warnings.</summary>
    public bool Ok => !Findings.Any(finding => finding.IsProblem);

    /// <returns>The exit status.</returns>
    public int Print(Terminal terminal, bool json)
    {
        if (json)
        {
            terminal.PrintJson(this, DoctorJson.Default.DoctorReport);
        }
        else
        {
            terminal.Print(TextFormat.Table(Rows()));
            terminal.Print("", Ok ? "The server can run with these flags." : "Mend the problems, and run doctor again.");
        }

        return Ok ? 0 : CommandLine.Failed;
    }

    private IEnumerable<string[]> Rows()
    {
        foreach (var finding in Findings)
        {
            yield return [finding.Status, finding.Check, finding.Detail];
            if (finding.Remedy is not null)
            {
                yield return ["", "", $"Mend: {finding.Remedy}"];
            }
        }
    }
}

/// <summary>The generated serializer of the report. A native build cannot serialize by reflection.</summary>
[JsonSourceGenerationOptions(PropertyNamingPolicy = JsonKnownNamingPolicy.CamelCase)]
[JsonSerializable(typeof(DoctorReport))]
internal sealed partial class DoctorJson : JsonSerializerContext;
