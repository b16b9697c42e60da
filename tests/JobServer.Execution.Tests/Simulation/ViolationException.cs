namespace JobServer.Execution.Tests.Simulation;

/// <summary>One of the simulation's checks failed.</summary>
internal sealed class ViolationException(string message, Exception? cause = null) : Exception(message, cause);
