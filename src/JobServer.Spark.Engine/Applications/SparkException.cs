namespace JobServer.Spark.Engine.Applications;

/// <summary>The driver answered a command with an exception. The message is the text of that exception and its causes.</summary>
internal sealed class SparkException(string message) : Exception(message);
