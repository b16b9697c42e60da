namespace JobServer.Spark.Bridge.Connections;

public static class Threads
{
    /// <summary>For work that blocks for long, and so must stay off the thread pool.</summary>
    public static void Start(string name, Action work) => new Thread(() => work()) { Name = name, IsBackground = true }.Start();
}
