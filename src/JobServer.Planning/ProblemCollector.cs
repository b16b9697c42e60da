using Google.Protobuf;

namespace JobServer.Planning;

/// <summary>
/// Gathers what the phases of planning find wrong with a pipeline, so that one refusal can report it all. Problems keep the order in
/// which they were found, and a repeated one is dropped.
/// </summary>
internal sealed class ProblemCollector
{
    private readonly List<string> _problems = [];
    private readonly HashSet<string> _seen = [];

    /// <param name="problem">The rest of a sentence that starts with "The pipeline".</param>
    public void AddForPipeline(string problem) => Record($"The pipeline {problem}");

    /// <param name="problem">What follows "Transform 'name':".</param>
    public void Add(string transformName, string problem) => Record($"Transform {Names.Quote(transformName)}: {problem}");

    /// <summary>Parses a transform's payload. If it is not valid, records a problem and returns null.</summary>
    public T? ParsePayload<T>(MessageParser<T> parser, ByteString payload, string transformName)
        where T : class, IMessage<T>
    {
        try
        {
            return parser.ParseFrom(payload);
        }
        catch (InvalidProtocolBufferException)
        {
            Add(transformName, $"its payload is not a valid {typeof(T).Name}.");
            return null;
        }
    }

    public void ThrowIfAny()
    {
        if (_problems.Count > 0)
        {
            throw new PipelineRefusedException(_problems);
        }
    }

    private void Record(string problem)
    {
        if (_seen.Add(problem))
        {
            _problems.Add(problem);
        }
    }
}
