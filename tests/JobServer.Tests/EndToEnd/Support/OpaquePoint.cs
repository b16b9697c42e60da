namespace JobServer.Tests.EndToEnd;

/// <summary>A type with no standard coder, so that the runner cannot read its encoding.</summary>
public sealed record OpaquePoint(long X, long Y);
