using Google.Protobuf;
using JobServer.Protocol;

namespace JobServer.Execution.Rounds;

/// <summary>What is fixed when a round begins. A stage that runs twice in the round starts from the same values.</summary>
/// <param name="State">The state that the last round left, with this round's TestStream events counted as played.</param>
/// <param name="StartedAt">The real time.</param>
/// <param name="Clocks">Processing time. Each stage adds its own watermarks to a copy.</param>
/// <param name="RootInputs">By stage: the input of each Impulse and TestStream stage.</param>
internal sealed record RoundStart(RoundState State, long StartedAt, Clocks Clocks, IReadOnlyDictionary<int, RootInput> RootInputs)
{
    /// <summary>The job is about to stop. Its sources give what they have read, and read no more.</summary>
    public bool StopsSources { get; init; }
}

/// <summary>What the coordinator gives an Impulse or TestStream stage in one round.</summary>
/// <param name="Elements">Encoded windowed values, end to end.</param>
internal sealed record RootInput(ByteString Elements, long Watermark);
