using Google.Protobuf.WellKnownTypes;
using JobServer.Configuration;
using JobServer.Execution.Updating;
using JobServer.Model;

namespace JobServer.Options;

/// <summary>Reads the options with which a stream takes over saved state, for <see cref="JobOptions"/>. Any thread may call it.</summary>
internal static class RestoreOptions
{
    /// <summary>Linux's limit on a path, which is beyond that of any object store.</summary>
    private const int MaxFolderLength = 4096;

    public static bool AsksForUpdate(Struct? sent) => IsOn(new PipelineOptions(sent), "update");

    /// <summary>An operator who keeps users from naming a <c>checkpoint_dir</c> does not want them to name other folders either.</summary>
    public static bool AreFoldersDenied(ServerSettings server) =>
        server.Get(Flags.DenyOption).Select(PipelineOptions.NameOf).Contains("checkpoint_dir");

    /// <returns>The end of a sentence that begins with the folder's role, or null if the text can name a folder.</returns>
    public static string? FaultOfFolder(string folder)
    {
        if (folder.Length > MaxFolderLength)
        {
            return $"is longer than {MaxFolderLength} characters.";
        }

        return folder.Any(char.IsControl) ? "has a control character in it." : null;
    }

    public static RestoreSettings Read(PipelineOptions values, ServerSettings server, List<string> problems)
    {
        var savepoint = ReadFolder(values, "savepoint_path", problems);
        var checkpoints = ReadFolder(values, "checkpoint_dir", problems);
        if (savepoint is not null && AreFoldersDenied(server))
        {
            problems.Add($"This server does not allow savepoint_path, because it does not allow checkpoint_dir ({Flags.DenyOption}).");
        }

        if (savepoint is not null && checkpoints is not null && FolderAddress.Normalize(savepoint) == FolderAddress.Normalize(checkpoints))
        {
            problems.Add("The options savepoint_path and checkpoint_dir name one folder, and a job never writes to its savepoint.");
        }

        return new RestoreSettings
        {
            SavepointPath = savepoint,
            AllowNonRestoredState = IsOn(values, "allow_non_restored_state"),
            NameMapping = ReadNameMapping(values, problems),
        };
    }

    private static bool IsOn(PipelineOptions values, string name) => PipelineOptions.ParseBool(values.GetString(name) ?? "") ?? false;

    private static string? ReadFolder(PipelineOptions values, string name, List<string> problems)
    {
        var folder = values.GetString(name);
        if (folder is not null && FaultOfFolder(folder) is { } fault)
        {
            problems.Add($"The pipeline option {name} {fault}");
            return null;
        }

        return folder;
    }

    /// <summary>Python and Java send an object, and Go its JSON as a string. Both read as JSON here.</summary>
    private static NameMapping ReadNameMapping(PipelineOptions values, List<string> problems)
    {
        try
        {
            return values.GetString("transform_name_mapping") is { } json ? NameMapping.Parse(json) : NameMapping.None;
        }
        catch (FormatException e)
        {
            problems.Add(e.Message);
            return NameMapping.None;
        }
    }
}
