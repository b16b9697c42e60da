namespace JobServer.Spark.Bridge.Connections;

/// <summary>Starts the threads that read and write the bridge's connections, which block too long for the thread pool.</summary>
public static class Threads
{
    public static void Start(string name, Action work)
    {
        var thread = new Thread(() => work()) { Name = name, IsBackground = true };
        thread.Start();
    }
}
