using JobServer.Protocol.Pipelines;
using JobServer.Testing;

namespace JobServer.Planning.Tests;

public class SdkGraphTests
{
    [SkippableFact]
    public void Every_recorded_Go_and_Java_graph_plans()
    {
        var folder = Repository.Shared("beam/graphs");
        Skip.If(folder is null, "The recorded graphs are absent.");
        Assert.All(Directory.GetFiles(folder, "*.pb", SearchOption.AllDirectories), file =>
            Assert.NotEmpty(Planner.Plan(Pipeline.Parser.ParseFrom(File.ReadAllBytes(file))).Stages));
    }
}
