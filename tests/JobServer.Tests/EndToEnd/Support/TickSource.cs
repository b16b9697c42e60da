using JobServer.Testing.Sdk;

namespace JobServer.Tests.EndToEnd;

/// <summary>The unbounded source of the streaming tests, which a test can hold back and release.</summary>
internal static class TickSource
{
    private const int DefaultBatchIntervalMillis = 20;

    /// <summary>
    /// Adds a splittable DoFn that emits 0, 1, 2 and so on without end. Each number is its own timestamp, and the watermark then moves
    /// past it. This also makes the job a streaming one, with short rounds.
    /// </summary>
    /// <param name="available">
    /// Asked before each number. If it says no, the source asks to be resumed after <paramref name="resumeMillis"/>. Without it, the source
    /// runs until the runner splits it.
    /// </param>
    public static PCollection<long> Ticks(
        this ScriptedPipeline pipeline,
        Func<long, bool>? available = null,
        string name = "Ticks",
        long resumeMillis = 10)
    {
        pipeline.Options["streaming"] = true;
        pipeline.Options.TryAdd("batch_interval_millis", DefaultBatchIntervalMillis);
        var source = new DoFn<byte[], long>(EmitTicks) { Restriction = _ => new(0, Offsets.Endless), Unbounded = true };
        return pipeline.Impulse().ParDo(name, source);

        void EmitTicks(byte[] impulse, Context<long> context)
        {
            // A checkpoint may have come between the last tick and its watermark.
            if (context.Restriction.From > 0)
            {
                context.AdvanceWatermark(context.Restriction.From);
            }

            foreach (var tick in context.Claims(available, resumeMillis))
            {
                context.EmitAt(tick, tick);
                context.AdvanceWatermark(tick + 1);
            }
        }
    }
}
