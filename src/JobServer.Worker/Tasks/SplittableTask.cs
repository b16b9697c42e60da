using JobServer.Model;
using JobServer.Worker.Bundles;
using JobServer.Worker.SideInputs;

namespace JobServer.Worker.Tasks;

/// <summary>Feeds restrictions to a splittable DoFn, and sees that an unbounded one gives every restriction a turn.</summary>
internal static class SplittableTask
{
    private const long MinTurnMillis = 20;

    public static void Run(Attempt attempt, BundleFeed feed, SideInputGate gate, PushbackWriter parking)
    {
        var spec = attempt.Spec;
        var truncate = spec.Draining ? attempt.Stage.Splittable.Truncate : null;
        var turns = spec.Residuals.Count + (spec.Reads.Count + spec.PushedBack.Count > 0 ? 1 : 0);
        if (spec.CheckpointAfterMillis > 0)
        {
            feed.Checkpoint = new CheckpointRule(
                TimeSpan.FromMilliseconds(Math.Max(MinTurnMillis, spec.CheckpointAfterMillis / Math.Max(1, turns))),
                spec.CheckpointAfterElements == 0 ? 0 : Math.Max(1, spec.CheckpointAfterElements / Math.Max(1, turns)));
        }

        using var truncated = new ByteBuffer();
        foreach (var residual in spec.Residuals)
        {
            feed.InputWatermark = residual.Watermark;
            Feed(residual.Element.Span);
            if (feed.Checkpoint is not null)
            {
                feed.EndBundle();
            }
        }

        feed.InputWatermark = null;
        parking.ReadEarlier(PushbackWriter.NoKeyGroup, elements => Feed(gate.Admit(elements)));
        while (attempt.Input.MoveNext())
        {
            Feed(gate.AdmitNew(attempt.Input.Elements));
        }

        void Feed(ReadOnlySpan<byte> restrictions)
        {
            if (truncate is not null && !restrictions.IsEmpty)
            {
                truncated.Clear();
                feed.EndBundle();
                HelperBundle.Run(attempt, truncate, restrictions, truncated, feed.Handler);
                restrictions = truncated.Span;
            }

            feed.Write(restrictions);
        }
    }
}
