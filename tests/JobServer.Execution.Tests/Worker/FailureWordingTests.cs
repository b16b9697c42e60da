using JobServer.Model;
using JobServer.Planning;
using JobServer.Protocol;
using JobServer.Testing.Sdk;
using JobServer.Worker.Tasks;

namespace JobServer.Execution.Tests.Worker;

public sealed class FailureWordingTests
{
    [Theory]
    [InlineData("ValueError: no [while running 'Parse']", "Transform 'Parse' failed: ")]
    [InlineData(
        "DoFn[UID:1, PID:t1, Name: main.read] failed: DoFn[UID:2, PID:t2, Name: main.parse] failed: no",
        "Transform 'Parse' failed: ")]
    [InlineData("java.lang.IllegalStateException: no", "Stage 'Read → Parse' failed: ")]
    public void An_error_names_the_transform_if_the_SDK_does_and_otherwise_the_stage(string error, string expectedPrefix)
    {
        var pipeline = new ScriptedPipeline();
        pipeline.Impulse().Map(_ => 1L, "Read").Map(one => one, "Parse");
        var plan = Planner.Plan(pipeline.ToProto());
        var stage = plan.Stages[0];
        stage.Name = "Read → Parse";

        var explained = FailureWording.Explain(new FailureException(Failure.Types.Kind.UserCode, error), stage, plan);

        Assert.Equal(expectedPrefix + error, explained.Message);
    }
}
