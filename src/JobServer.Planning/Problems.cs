using Google.Protobuf;

namespace JobServer.Planning;

/// <summary>Gathers what is wrong with a pipeline, so that one refusal can name it all.</summary>
internal sealed class Problems
{
    private const int MaxQuote = 300;

    private readonly List<string> _found = [];
    private readonly HashSet<string> _seen = [];

    public static string Quote(string text) => $"'{Text.Shorten(text, MaxQuote)}'";

    public void AddForPipeline(string problem) => Record($"The pipeline {problem}");

    public void Add(string transformName, string problem) => Record($"Transform {Quote(transformName)}: {problem}");

    /// <returns>Null, with a problem recorded, if the bytes are not such a message.</returns>
    public T? Parse<T>(MessageParser<T> parser, ByteString payload, string transformName)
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
        if (_found.Count > 0)
        {
            throw new PipelineRefusedException(_found);
        }
    }

    private void Record(string problem)
    {
        if (_seen.Add(problem))
        {
            _found.Add(problem);
        }
    }
}
