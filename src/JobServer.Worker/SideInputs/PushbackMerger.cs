using JobServer.Protocol;
using JobServer.Worker.Files;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.SideInputs;

/// <summary>
/// Runs a task that only copies parts which wait for side inputs into one new file, so that their old files can be deleted. The
/// coordinator chooses the parts. It uses no harness, and runs on the task's thread.
/// </summary>
internal static class PushbackMerger
{
    public static void Run(TaskDefinition task, TaskFiles files, TaskReport report)
    {
        var reader = new PushbackReader(task.Spec, files);
        using var merged = new PushbackFile(task.Coder, files, report);
        foreach (var keyGroup in task.Spec.PushedBack.GroupBy(part => part.KeyGroup))
        {
            // The parts come oldest first and the sort is stable, so the elements of a window keep their order.
            var sections = keyGroup.Select(reader.ReadIndex).SelectMany(SectionsOf);
            foreach (var (wait, blocks) in sections.OrderBy(section => (section.Wait.Channel, section.Wait.Until)))
            {
                reader.ReadBlocks(blocks, elements =>
                {
                    foreach (var element in task.Coder.In(elements))
                    {
                        merged.Add(element, keyGroup.Key, wait, element.Timestamp);
                    }
                });
            }
        }

        merged.Save();
    }

    private static IEnumerable<(SideInputWait Wait, FileRange Blocks)> SectionsOf(PushbackIndex index) =>
        Enumerable.Range(0, index.Sections.Count).Select(section => (index.WaitOf(section), index.BlocksOf(section)));
}
