using Microsoft.AspNetCore.Http;

namespace JobServer.Web;

/// <summary>Serves the front end from the executable's resources. It holds nothing of any job, so it needs no token.</summary>
internal static class StaticFiles
{
    /// <returns>Null if the path is not one of the files.</returns>
    public static Stream? Open(string path)
    {
        // The project file embeds each file of Web/Assets as ui/NAME.
        var resource = path == "/" ? "ui/index.html" : "ui" + path;
        return typeof(StaticFiles).Assembly.GetManifestResourceStream(resource);
    }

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
