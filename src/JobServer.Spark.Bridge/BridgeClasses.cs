using JobServer.Model;

namespace JobServer.Spark.Bridge;

/// <summary>The compiled classes of the Java bridge, as a zip file. Java/Bridge.targets embeds it if the build has a JDK.</summary>
public static class BridgeClasses
{
    private const string ResourceName = "bridge.zip";

    public static bool Present => typeof(BridgeClasses).Assembly.GetManifestResourceInfo(ResourceName) is not null;

    /// <exception cref="FailureException">The build had no JDK.</exception>
    public static Stream Open()
    {
        var zip = typeof(BridgeClasses).Assembly.GetManifestResourceStream(ResourceName);
        if (zip is null)
        {
            throw FailureException.Fatal(
                "This beam-job-server was built without a JDK, so it lacks its Spark bridge. "
                + "Install a JDK (11 or later) and build it again.");
        }

        return zip;
    }
}
