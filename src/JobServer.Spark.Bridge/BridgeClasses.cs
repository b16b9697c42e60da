namespace JobServer.Spark.Bridge;

/// <summary>The compiled Java bridge, which the build embeds when it has a JDK.</summary>
public static class BridgeClasses
{
    private const string Resource = "bridge.zip";

    public const string Missing =
        "This beam-job-server was built without a JDK, so it lacks its Spark bridge. Install a JDK (8 or later) and build it again.";

    public static bool Present => typeof(BridgeClasses).Assembly.GetManifestResourceInfo(Resource) is not null;

    public static Stream Open() =>
        typeof(BridgeClasses).Assembly.GetManifestResourceStream(Resource) ?? throw Model.FailureException.Fatal(Missing);
}
