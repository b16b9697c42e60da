namespace JobServer.Spark.Bridge.Messages;

/// <summary>One Spark setting in a <see cref="StartCommand"/>.</summary>
public sealed record ConfEntry(string Key, string Value) : IBridgeMessage<ConfEntry>
{
    public static ConfEntry ReadFrom(PayloadReader reader)
    {
        var key = reader.ReadText();
        var value = reader.ReadText();
        return new ConfEntry(key, value);
    }

    public void WriteTo(PayloadWriter writer)
    {
        writer.WriteText(Key);
        writer.WriteText(Value);
    }
}

/// <summary>How a Spark job is shown in Spark's UI, scheduled and cancelled.</summary>
/// <param name="JobGroup">Unique to the Spark job, because Spark cancels by group.</param>
/// <param name="Pool">A pool of Spark's fair scheduler.</param>
public sealed record SparkJobLabels(string JobGroup, string Description, string CallSite, string Pool)
    : IBridgeMessage<SparkJobLabels>
{
    public static SparkJobLabels ReadFrom(PayloadReader reader)
    {
        var jobGroup = reader.ReadText();
        var description = reader.ReadText();
        var callSite = reader.ReadText();
        var pool = reader.ReadText();
        return new SparkJobLabels(jobGroup, description, callSite, pool);
    }

    public void WriteTo(PayloadWriter writer)
    {
        writer.WriteText(JobGroup);
        writer.WriteText(Description);
        writer.WriteText(CallSite);
        writer.WriteText(Pool);
    }
}

/// <summary>The buckets of earlier steps that each task of a step or of a collect reads.</summary>
/// <param name="Steps">The keys of all the steps that are read.</param>
public sealed record ShuffleReads(IReadOnlyList<string> Steps, IReadOnlyList<TaskReads> Tasks)
    : IBridgeMessage<ShuffleReads>
{
    public static ShuffleReads ReadFrom(PayloadReader reader)
    {
        var steps = reader.ReadList(reader.ReadText);
        var tasks = reader.ReadList(reader.Read<TaskReads>);
        return new ShuffleReads(steps, tasks);
    }

    public void WriteTo(PayloadWriter writer)
    {
        writer.WriteList(Steps, writer.WriteText);
        writer.WriteList(Tasks, writer.Write);
    }
}

/// <summary>One task's part of a <see cref="ShuffleReads"/>.</summary>
/// <param name="PreferredLocation">Empty if the task may as well run anywhere.</param>
/// <param name="Buckets">In the order in which the task reads them.</param>
public sealed record TaskReads(string PreferredLocation, IReadOnlyList<ShuffleBucket> Buckets)
    : IBridgeMessage<TaskReads>
{
    public static TaskReads ReadFrom(PayloadReader reader)
    {
        var preferredLocation = reader.ReadText();
        var buckets = reader.ReadList(reader.Read<ShuffleBucket>);
        return new TaskReads(preferredLocation, buckets);
    }

    public void WriteTo(PayloadWriter writer)
    {
        writer.WriteText(PreferredLocation);
        writer.WriteList(Buckets, writer.Write);
    }
}

/// <summary>One partition of one step's shuffle.</summary>
/// <param name="StepIndex">An index into the steps of the enclosing <see cref="ShuffleReads"/>.</param>
public sealed record ShuffleBucket(int StepIndex, int Bucket) : IBridgeMessage<ShuffleBucket>
{
    public static ShuffleBucket ReadFrom(PayloadReader reader)
    {
        var stepIndex = reader.ReadInt32();
        var bucket = reader.ReadInt32();
        return new ShuffleBucket(stepIndex, bucket);
    }

    public void WriteTo(PayloadWriter writer)
    {
        writer.WriteInt32(StepIndex);
        writer.WriteInt32(Bucket);
    }
}
