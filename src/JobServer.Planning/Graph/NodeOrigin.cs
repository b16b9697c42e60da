using JobServer.Protocol;

namespace JobServer.Planning.Graph;

/// <summary>The submitted transform that one or more nodes stand for, by which stages, errors and metrics are named.</summary>
/// <param name="TopLevelName">The name of the outermost transform that it is in.</param>
/// <param name="LeafIds">The ids of the submitted leaves that it covers. A composite that the runner replaces has several.</param>
internal sealed record NodeOrigin(TransformOrigin Proto, string TopLevelName, IReadOnlyList<string> LeafIds);
