using Microsoft.AspNetCore.Http;

namespace JobServer.Web;

/// <summary>The front end, from the executable's resources. It holds nothing of any job, so it needs no token.</summary>
internal static class StaticFiles
{
    /// <returns>Null if the path is not one of the files.</returns>
    public static Stream? Open(string path) => typeof(StaticFiles).Assembly.GetManifestResourceStream("ui" + (path == "/" ? "/index.html" : path));

    public static Task SendAsync(HttpContext context, Stream file)
    {
        context.Response.ContentLength = file.Length;
        context.Response.ContentType = Path.GetExtension(context.Request.Path.Value) switch
        {
            ".js" => "text/javascript; charset=utf-8",
            ".css" => "text/css; charset=utf-8",
            ".svg" => "image/svg+xml",
            _ => "text/html; charset=utf-8",
        };
        return file.CopyToAsync(context.Response.Body, context.RequestAborted);
    }
}
