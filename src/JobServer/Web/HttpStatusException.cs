namespace JobServer.Web;

/// <summary>Ends a request with this status, and a message that is worded for the user.</summary>
internal sealed class HttpStatusException(int status, string message) : Exception(message)
{
    public int Status => status;
}
