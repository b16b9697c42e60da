namespace JobServer.Planning.Tests;

/// <summary>How the planner tells which SDK runs in an environment.</summary>
public class SdkDetectionTests
{
    [Theory]
    [InlineData("beam:version:sdk_base:apache/beam_python3.12_sdk:2.70.0", "", Sdk.Python)]
    [InlineData("beam:version:sdk_base:apache/beam_java17_sdk:2.70.0", "", Sdk.Java)]
    [InlineData("beam:version:sdk_base:go:apache/beam_go_sdk:2.70.0", "", Sdk.Go)]
    [InlineData("beam:version:sdk_base:go", "", Sdk.Go)]
    [InlineData("beam:version:sdk_base:google/python:3", "", Sdk.Python)]
    [InlineData("beam:protocol:sibling_workers:v1", "", Sdk.TypeScript)]
    [InlineData("beam:coder:bytes:v1", "", Sdk.Other)]
    [InlineData("beam:coder:bytes:v1", "beam:go:transform:dofn:v1", Sdk.Go)]
    [InlineData("beam:version:sdk_base:example/python_and_java:1", "beam:dofn:javasdk:0.1", Sdk.Java)]
    public void The_plan_names_each_environments_SDK_by_its_DoFns_or_else_its_capabilities(string capability, string doFnUrn, Sdk expected)
    {
        var builder = new PipelineProtoBuilder();
        var capabilities = builder.Components.Environments["java"].Capabilities;
        capabilities.Clear();
        capabilities.Add(capability);
        builder.ParDo("Work", builder.Impulse(), configure: payload => payload.DoFn = new() { Urn = doFnUrn });

        var plan = builder.PlanAndCheck();

        Assert.Equal(expected, plan.Sdks["java"]);
    }
}
