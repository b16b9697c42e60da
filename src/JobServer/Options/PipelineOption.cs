using OptionType = JobServer.Protocol.Jobs.PipelineOptionType.Types.Enum;

namespace JobServer.Options;

/// <summary>On which jobs a pipeline option can have an effect.</summary>
internal enum OptionEffect
{
    Always,
    OnSpark,
    None,
}

/// <summary>One row of <see cref="OptionCatalog"/>.</summary>
/// <param name="Default">What an SDK sends, or the server assumes, when the user sets nothing.</param>
/// <param name="Description">What it does; or for one with no effect, why it has none.</param>
/// <param name="InPython">Python's SDK has a flag of this name already, so the server does not describe it.</param>
internal sealed record PipelineOption(
    string Name, OptionType Type, string? Default, OptionEffect Effect, string Description, bool InPython = false);
