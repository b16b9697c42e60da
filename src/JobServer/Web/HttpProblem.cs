namespace JobServer.Web;

/// <summary>Ends a request with this status, and a message that is worded for the user.</summary>
internal sealed class HttpProblem(int status, string message) : Exception(message)
{
    public int Status => status;
}
