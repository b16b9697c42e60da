using JobServer.Model.Coders;
using JobServer.Protocol;
using JobServer.Storage.Tables;
using JobServer.Worker.Files;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.SideInputs;

/// <summary>One use of a side input by a stage, at the version that a task sees. Its table is only ever read.</summary>
internal sealed record OpenSideInput(SideInputUse Use, Channel Channel, View View, ElementCoder Coder, Table Table)
{
    /// <summary>Opens the stage's side inputs, and fetches the broadcasts that this worker does not have yet.</summary>
    public static List<OpenSideInput> OpenAll(TaskDefinition task, TaskFiles files)
    {
        var sideInputs = new List<OpenSideInput>();
        foreach (var use in task.Stage.SideInputs)
        {
            var channel = task.Plan.Channels[use.Channel];
            var view = task.Spec.Views.First(view => view.Channel == use.Channel);
            var table = new Table(view.Runs.Select(files.OpenSideInputRun));
            sideInputs.Add(new OpenSideInput(use, channel, view, new ElementCoder(channel.Shape), table));
        }

        return sideInputs;
    }
}
