using JobServer.Model;
using JobServer.Protocol;
using JobServer.Worker.Bundles;
using JobServer.Worker.Groups;
using JobServer.Worker.SideInputs;
using JobServer.Worker.State;
using Kind = JobServer.Protocol.Stage.Types.Kind;

namespace JobServer.Worker.Tasks;

/// <summary>Runs an attempt as its stage's kind demands, and turns the outcome into a report or a failure.</summary>
internal static class AttemptRunner
{
    public static TaskReport Run(Attempt attempt)
    {
        try
        {
            Process(attempt);
        }
        catch (Exception e)
        {
            attempt.Tell(new TaskProgress { Metrics = { attempt.Metrics([]) }, Ended = true, Failed = !attempt.Cancel.IsCancellationRequested });
            attempt.Cancel.ThrowIfCancellationRequested();

            // Input that mixes two attempts can make sound code fail, and is then the real fault.
            if (e is FailureException { Failure.Kind: Failure.Types.Kind.UserCode } && attempt.Spec.Checksums && Changed(attempt) is { } spoiled)
            {
                return spoiled;
            }

            throw FailureWording.Explain(e, attempt.Stage, attempt.Plan);
        }

        var report = attempt.Report;
        report.Metrics.Add(attempt.Metrics([]));
        report.NeedsFinalization = attempt.Finalizers.Count > 0;
        report.Millis = (long)attempt.Time.GetElapsedTime(attempt.Started).TotalMilliseconds;
        attempt.Tell(new TaskProgress { Ended = true });
        return Changed(attempt) ?? report;
    }

    private static TaskReport? Changed(Attempt attempt) => attempt.Input.ChangedSteps() is { Count: > 0 } steps
        ? new TaskReport { Index = attempt.Spec.Index, Attempt = attempt.Report.Attempt, ChangedSteps = { steps } }
        : null;

    private static void Process(Attempt attempt)
    {
        var views = new SideInputReader(attempt);
        using var parking = new PushbackWriter(attempt);
        using var gate = new SideInputGate(attempt, views, parking);
        var handler = new BundleHandler(attempt, views);
        using var feed = new BundleFeed(attempt, handler);
        switch (attempt.Stage.Kind)
        {
            case Kind.Stateful:
                StatefulTask.Run(attempt, handler, feed, gate, parking);
                break;
            case Kind.Splittable:
                SplittableTask.Run(attempt, feed, gate, parking);
                break;
            default:
                parking.ReadEarlier(PushbackWriter.NoKeyGroup, elements => feed.Write(gate.Admit(elements)));
                feed.Write(gate.Admit(attempt.Spec.InlineElements.Span));
                foreach (var residual in attempt.Spec.Residuals)
                {
                    feed.Write(residual.Element.Span);
                }

                if (attempt.Stage.Kind == Kind.Groups)
                {
                    GroupsTask.Run(attempt, handler, feed, gate);
                    break;
                }

                while (attempt.Input.MoveNext())
                {
                    feed.Write(gate.AdmitNew(attempt.Input.Elements));
                }

                break;
        }

        feed.EndBundle();
        parking.Save();
        attempt.Output.Finish();
    }
}
