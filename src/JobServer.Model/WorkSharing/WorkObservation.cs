namespace JobServer.Model.WorkSharing;

/// <summary>What the worker knows of a running bundle at one instant. Times are measured from the bundle's start.</summary>
public readonly record struct WorkObservation
{
    public TimeSpan Elapsed { get; init; }

    /// <summary>When the harness was first seen at an element. Until then it was setting up, which more tasks would not speed.</summary>
    public TimeSpan? WorkingSince { get; init; }

    /// <summary>When the stage's splittable DoFn was first seen to have done some of its work.</summary>
    public TimeSpan? ClaimingSince { get; init; }

    /// <summary>See <see cref="InterpreterLoad"/>. It has a meaning only for a Python harness.</summary>
    public bool InterpreterIsBusy { get; init; }

    /// <summary>How many elements the stage's splittable DoFn has produced. The SDK may still be buffering them.</summary>
    public long SourceElements { get; init; }

    /// <summary>How much the bundle has been given so far.</summary>
    public long InputBytes { get; init; }

    /// <summary>Whether the bundle has been given all its input.</summary>
    public bool InputIsComplete { get; init; }

    /// <summary>Whether the worker has a copy of that input, from which to make residuals.</summary>
    public bool InputIsRetained { get; init; }

    /// <summary>How many restrictions the bundle has not given up. It is known once the input is complete.</summary>
    public int Restrictions { get; init; }
}
