namespace JobServer.Planning.Graph;

/// <summary>A PCollection, with what it refers to looked up.</summary>
internal sealed class Collection(string id, string name, CoderRef coder, Windowing windowing, bool unbounded)
{
    public string Id { get; } = id;

    public string Name { get; } = name;

    public CoderRef Coder { get; } = coder;

    public Windowing Windowing { get; } = windowing;

    public bool Unbounded { get; } = unbounded;

    public Node? Producer { get; set; }

    /// <summary>The submitted transforms that read it, once for each time they do.</summary>
    public List<Node> Consumers { get; } = [];

    /// <summary>An environment that knows its coder.</summary>
    public SdkEnvironment? Owner { get; set; }
}
