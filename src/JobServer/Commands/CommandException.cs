namespace JobServer.Commands;

/// <summary>A command cannot go on, for a reason that is worded for the user.</summary>
internal sealed class CommandException(string message) : Exception(message);
