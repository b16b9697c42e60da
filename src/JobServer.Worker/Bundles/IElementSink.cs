namespace JobServer.Worker.Bundles;

/// <summary>Takes whole elements, many at a time, for the stage's harness. A test can stand in for the bundler through this.</summary>
internal interface IElementSink
{
    void Write(ReadOnlySpan<byte> elements);

    /// <summary>Writes elements that refer to this task's local files, and so must not be handed off to another task.</summary>
    void WriteUnshareable(ReadOnlySpan<byte> elements);
}
