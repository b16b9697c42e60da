using Google.Protobuf;
using JobServer.Model.Environments;
using JobServer.Protocol.Pipelines;
using static JobServer.Testing.Sdk.Environments;
using Environment = JobServer.Protocol.Pipelines.Environment;

namespace JobServer.Model.Tests;

public sealed class EnvironmentTreeTests
{
    private readonly Environment _docker = Docker("image");
    private readonly Environment _process = Process("boot");

    [Fact]
    public void Flattening_lists_each_alternative_before_the_environment_around_it()
    {
        var inner = AnyOf(_process);
        var outer = AnyOf(_docker, inner);

        Assert.Equal([_docker, _process, inner, outer], EnvironmentTree.Flatten(outer));
    }

    [Fact]
    public void An_alternative_inherits_only_the_capabilities_and_dependencies_that_it_lacks()
    {
        var artifact = new ArtifactInformation { TypeUrn = "artifact" };
        var withNone = new Environment { Urn = EnvironmentUrns.Docker };
        var withItsOwn = new Environment { Urn = EnvironmentUrns.Process, Capabilities = { "its own" } };
        var outer = AnyOf(withNone, AnyOf(withItsOwn));
        outer.Dependencies.Add(artifact);

        var alternatives = EnvironmentTree.Alternatives(outer);

        Assert.Equal([EnvironmentUrns.Docker, EnvironmentUrns.Process], alternatives.Select(alternative => alternative.Urn));
        Assert.Equal(outer.Capabilities, alternatives[0].Capabilities);
        Assert.Equal(["its own"], alternatives[1].Capabilities);
        Assert.All(alternatives, alternative => Assert.Equal([artifact], alternative.Dependencies));
    }

    [Fact]
    public void Rewriting_a_pipeline_drops_an_alternative_but_never_a_whole_environment()
    {
        var pipeline = new Pipeline { Components = new() { Environments = { ["choice"] = AnyOf(_docker, _process), ["only"] = _docker } } };
        var before = pipeline.Clone();

        var rewritten = EnvironmentTree.Rewrite(pipeline, environment => environment.Urn == EnvironmentUrns.Docker ? null : environment);

        Assert.Equal(AnyOf(_process), rewritten.Components.Environments["choice"]);
        Assert.Equal(_docker, rewritten.Components.Environments["only"]);
        Assert.Equal(before, pipeline);
    }

    [Fact]
    public void A_pipeline_in_which_nothing_changes_is_not_copied()
    {
        var pipeline = new Pipeline { Components = new() { Environments = { ["choice"] = AnyOf(_docker, _process) } } };

        Assert.Same(pipeline, EnvironmentTree.Rewrite(pipeline, environment => environment));
    }

    [Fact]
    public void Alternatives_may_nest_eight_deep_and_no_more()
    {
        var eightDeep = _docker;
        for (var i = 0; i < 8; i++)
        {
            eightDeep = AnyOf(eightDeep);
        }

        Assert.Equal([_docker], EnvironmentTree.Alternatives(eightDeep));
        Assert.Throws<InvalidDataException>(() => EnvironmentTree.Alternatives(AnyOf(eightDeep)));
        Assert.Throws<InvalidDataException>(() => EnvironmentTree.Flatten(AnyOf(eightDeep)));
    }

    [Fact]
    public void A_malformed_list_of_alternatives_is_refused()
    {
        var malformed = new Environment { Urn = EnvironmentUrns.AnyOf, Payload = ByteString.CopyFrom(0xFF) };

        Assert.Throws<InvalidProtocolBufferException>(() => EnvironmentTree.Flatten(malformed));
    }
}
