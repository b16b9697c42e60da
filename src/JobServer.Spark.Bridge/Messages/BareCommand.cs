namespace JobServer.Spark.Bridge.Messages;

/// <summary>A command that has no fields, so that the kind of its frame says everything.</summary>
public sealed class BareCommand : IDriverCommand
{
    private BareCommand(DriverCommandKind kind) => Kind = kind;

    public static BareCommand Ping { get; } = new(DriverCommandKind.Ping);

    public static BareCommand Stop { get; } = new(DriverCommandKind.Stop);

    public static BareCommand BroadcastHadoop { get; } = new(DriverCommandKind.BroadcastHadoop);

    public DriverCommandKind Kind { get; }

    public void WriteTo(PayloadWriter writer)
    {
    }
}
