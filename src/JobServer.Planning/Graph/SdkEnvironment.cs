using JobServer.Protocol;
using Environment = JobServer.Protocol.Pipelines.Environment;

namespace JobServer.Planning.Graph;

/// <summary>
/// An environment of the pipeline, with the ways in which its SDK differs from the others. The phases of planning ask about a
/// difference by its effect, so that each is explained once, here.
/// </summary>
internal sealed class SdkEnvironment
{
    private readonly bool _supportsStateBackedIterables;

    public SdkEnvironment(string id, Environment proto)
    {
        Id = id;
        Proto = proto;
        Fault = EnvironmentChecks.FindFault(proto, out var usableAlternatives);
        Summary = new Environment { Urn = proto.Urn, Capabilities = { CapabilitiesOf(proto, usableAlternatives) } };
        Sdk = SdkDetection.FromEnvironment(Summary);
        _supportsStateBackedIterables = Summary.Capabilities.Contains(Urns.Coders.StateBackedIterable);
    }

    public string Id { get; }

    public Environment Proto { get; }

    /// <summary>
    /// The environment as a ProcessBundleDescriptor lists it. This leaves out the artifacts, and the payload, whose variables may hold
    /// secrets.
    /// </summary>
    public Environment Summary { get; }

    /// <summary>Why no harness can be started in it, or null if one can.</summary>
    public string? Fault { get; }

    /// <summary>It is final once all transforms are read: see <see cref="ObserveDoFn"/>.</summary>
    public Sdk Sdk { get; private set; }

    /// <summary>
    /// TypeScript's harness has no operator for the map_windows transform.
    /// https://github.com/apache/beam/blob/master/sdks/typescript/src/apache_beam/worker/operators.ts
    /// </summary>
    public bool CanMapWindows => Sdk != Sdk.TypeScript;

    /// <summary>
    /// Go and TypeScript have neither the custom window coder nor the merge_windows transform.
    /// https://github.com/apache/beam/blob/master/sdks/go/pkg/beam/core/runtime/graphx/coder.go
    /// https://github.com/apache/beam/blob/master/sdks/typescript/src/apache_beam/coders/standard_coders.ts
    /// </summary>
    public bool SupportsCustomWindows => Sdk is not (Sdk.Go or Sdk.TypeScript);

    /// <summary>
    /// Python's Windowing.to_runner_api asks for every empty pane, whatever the user wrote. The only one that its users expect is the
    /// on-time pane of a watermark trigger.
    /// https://github.com/apache/beam/blob/master/sdks/python/apache_beam/transforms/core.py
    /// </summary>
    public bool AlwaysRequestsEmptyPanes => Sdk == Sdk.Python;

    /// <summary>
    /// Many of Python's CombineFns, such as Mean, Top and max, raise an error when a group has no values.
    /// https://github.com/apache/beam/blob/master/sdks/python/apache_beam/transforms/combiners.py
    /// </summary>
    public bool CanCombineEmptyGroups => Sdk != Sdk.Python;

    /// <summary>
    /// Java's Reshuffle groups by its input's key. Those of Python, Go and TypeScript add a random key, whatever their input is.
    /// https://github.com/apache/beam/blob/master/sdks/java/core/src/main/java/org/apache/beam/sdk/transforms/Reshuffle.java
    /// https://github.com/apache/beam/blob/master/sdks/python/apache_beam/transforms/util.py
    /// https://github.com/apache/beam/blob/master/sdks/go/pkg/beam/core/runtime/exec/reshuffle.go
    /// </summary>
    public bool ReshufflesByKey => Sdk is not (Sdk.Python or Sdk.Go or Sdk.TypeScript);

    /// <summary>
    /// Java encodes the window in a state key with the WindowFn's own coder, and ignores the coder that the strategy names.
    /// https://github.com/apache/beam/blob/master/sdks/java/harness/src/main/java/org/apache/beam/fn/harness/state/FnApiStateAccessor.java
    /// </summary>
    public bool WritesBareWindowKeys => Sdk == Sdk.Java;

    /// <summary>
    /// Go streams a group's values to the transform after the source, and cannot also write them to a sink.
    /// https://github.com/apache/beam/blob/master/sdks/go/pkg/beam/core/runtime/exec/datasource.go
    /// </summary>
    public bool CanForwardGroups => Sdk != Sdk.Go;

    /// <summary>
    /// Go encodes a TestStream's elements in the nested context, and its payload always names the coder "c0", which may be only a part
    /// of the coder that it used.
    /// https://github.com/apache/beam/blob/master/sdks/go/pkg/beam/testing/teststream/teststream.go
    /// </summary>
    public bool NestsTestStreamElements => Sdk == Sdk.Go;

    /// <summary>
    /// Whether a group that these transforms read may end in a state token, through which the harness pages the rest of the values.
    /// Go follows a token only for a transform that takes the values as a stream.
    /// https://github.com/apache/beam/blob/master/sdks/go/pkg/beam/core/runtime/exec/datasource.go
    /// </summary>
    public bool CanPageGroupsFor(IEnumerable<PTransformNode> consumers)
    {
        if (!_supportsStateBackedIterables)
        {
            return false;
        }

        if (Sdk != Sdk.Go)
        {
            return true;
        }

        // With no consumer in the stage, the groups go directly to a sink.
        var consumerUrns = consumers.Select(consumer => consumer.Spec.Urn).ToList();
        return consumerUrns.Count > 0 && consumerUrns.TrueForAll(urn => urn is Urns.ParDo or Urns.MergeAccumulators);
    }

    /// <summary>Whether this environment's SDK can run a coder that was made for <paramref name="coderEnvironment"/>.</summary>
    public bool CanUseCoder(ResolvedCoder coder, SdkEnvironment? coderEnvironment)
    {
        if (coder.IsPortable || coderEnvironment is null || coderEnvironment == this)
        {
            return true;
        }

        return Sdk == coderEnvironment.Sdk && Sdk != Sdk.Other;
    }

    /// <summary>A DoFn's URN identifies the SDK more surely than capabilities do, since a custom image may change those.</summary>
    public void ObserveDoFn(string doFnUrn) => Sdk = SdkDetection.FromDoFnUrn(doFnUrn) ?? Sdk;

    /// <summary>An any-of environment that declares no capabilities has those that all its usable alternatives share.</summary>
    private static IEnumerable<string> CapabilitiesOf(Environment proto, List<Environment> usableAlternatives)
    {
        if (proto.Capabilities.Count > 0 || usableAlternatives.Count == 0)
        {
            return proto.Capabilities;
        }

        IEnumerable<string> shared = usableAlternatives[0].Capabilities;
        foreach (var alternative in usableAlternatives.Skip(1))
        {
            shared = [.. shared.Intersect(alternative.Capabilities)];
        }

        return shared;
    }
}
