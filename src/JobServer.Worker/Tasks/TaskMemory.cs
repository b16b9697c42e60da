namespace JobServer.Worker.Tasks;

/// <summary>How one task's memory is divided among its parts. Each part spills or flushes when it has used its share.</summary>
internal readonly record struct TaskMemory(long Bytes)
{
    /// <summary>For the open blocks of all output channels together.</summary>
    public long ForOutput => Bytes / 4;

    /// <summary>For a stateful DoFn's changes to its state and timers.</summary>
    public long ForUserState => Bytes / 2;

    /// <summary>For a GroupByKey's changes to its windows.</summary>
    public long ForWindowState => Bytes / 3;

    /// <summary>For sorting a GroupByKey's input. It gets more if no windows are stored beside it.</summary>
    public long ForSorting(bool storesWindows) => storesWindows ? Bytes / 3 : Bytes / 2;
}
