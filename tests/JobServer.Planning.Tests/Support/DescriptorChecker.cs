namespace JobServer.Planning.Tests.Support;

/// <summary>
/// Asserts for <see cref="PlanChecker"/> what every harness requires of a ProcessBundleDescriptor, and that the descriptor's coders have
/// the shapes that the plan gives to the workers.
/// </summary>
public static class DescriptorChecker
{
    public static void CheckMain(Plan plan, Stage stage)
    {
        var descriptor = stage.BundleDescriptor;
        CheckSelfContained(plan, descriptor);

        var sinkShapes = descriptor.SinkIds.Select(id => ExpectedShapes.OfPort(descriptor, id));
        Assert.Equal(stage.InputShape, ExpectedShapes.OfPort(descriptor, descriptor.SourceId));
        Assert.Equal(stage.Outputs.Select(output => output.Shape), sinkShapes);

        var parDos = ParDosOf(descriptor);
        CheckSideInputs(plan, stage, parDos);
        CheckTimers(stage, parDos);
        foreach (var parDo in parDos)
        {
            CheckFusionBreak(stage, parDo);
        }
    }

    public static void CheckAuxiliary(Plan plan, BundleDescriptor descriptor, ElementShape input, ElementShape output)
    {
        CheckSelfContained(plan, descriptor);

        // A source, the one SDK transform, and a sink.
        Assert.Equal(3, descriptor.ProcessBundle.Transforms.Count);
        Assert.Equal(input, ExpectedShapes.OfPort(descriptor, descriptor.SourceId));
        Assert.Equal(output, ExpectedShapes.OfPort(descriptor, Assert.Single(descriptor.SinkIds)));
    }

    private static void CheckSideInputs(Plan plan, Stage stage, List<ParsedParDo> parDos)
    {
        var unmatchedUses = stage.SideInputs.ToDictionary(use => (use.TransformId, use.SideInputId));
        foreach (var (id, transform, payload) in parDos)
        {
            foreach (var (tag, sideInput) in payload.SideInputs)
            {
                Assert.True(unmatchedUses.Remove((id, tag), out var use));
                var channel = plan.Channels[use.Channel];
                Assert.Equal(ChannelKind.View, channel.Kind);
                Assert.Equal(sideInput.AccessPattern.Urn == PipelineProtoBuilder.MultimapAccess, channel.Multimap);
                Assert.Equal(channel.Shape, ExpectedShapes.OfCollection(stage.BundleDescriptor, transform.Inputs[tag]));
                Assert.NotNull(channel.Windowing);
            }
        }

        Assert.Empty(unmatchedUses);
    }

    private static void CheckTimers(Stage stage, List<ParsedParDo> parDos)
    {
        var descriptor = stage.BundleDescriptor;
        var families = new List<(string TransformId, string FamilyId)>();
        foreach (var (id, _, payload) in parDos)
        {
            foreach (var (familyId, spec) in payload.TimerFamilySpecs)
            {
                families.Add((id, familyId));
                var expected = ExpectedShapes.Of(ShapeKind.Timer, stage.InputShape.Value.Parts[0], stage.InputShape.Window);
                Assert.Equal(expected, ExpectedShapes.OfCoder(descriptor, spec.TimerFamilyCoderId));
            }
        }

        Assert.Equal(families.Order(), descriptor.TimerFamilies.Select(family => (family.TransformId, family.FamilyId)).Order());
        Assert.Equal(families.Count > 0, descriptor.ProcessBundle.TimerApiServiceDescriptor is not null);
    }

    /// <summary>A stateful or splittable DoFn must be the only consumer of its stage's source.</summary>
    private static void CheckFusionBreak(Stage stage, ParsedParDo parDo)
    {
        var (id, transform, payload) = parDo;
        var mainInput = transform.Inputs.Single(input => !payload.SideInputs.ContainsKey(input.Key)).Value;
        var isStateful = payload.StateSpecs.Count > 0 || payload.TimerFamilySpecs.Count > 0 || payload.RequiresTimeSortedInput;
        var isSplittable = transform.Spec.Urn == PipelineProtoBuilder.Urn("sdf_process_sized_element_and_restrictions");
        var isUnexpanded = transform.Spec.Urn == PipelineProtoBuilder.Urn("pardo") && payload.RestrictionCoderId != "";
        Assert.Equal(isStateful, stage.Stateful?.TransformId == id);
        Assert.Equal(isSplittable, stage.Splittable?.TransformId == id);
        Assert.False(isUnexpanded, "A splittable DoFn was not expanded.");

        if (isStateful || isSplittable)
        {
            var descriptor = stage.BundleDescriptor;
            Assert.Equal(descriptor.RootId(), mainInput);
            Assert.Single(descriptor.ProcessBundle.Transforms.Values, other => other.Inputs.Values.Contains(mainInput));
            Assert.Equal(ExpectedShapes.Unpaged(stage.InputShape), ExpectedShapes.OfCollection(descriptor, mainInput));
        }
    }

    /// <summary>The descriptor refers to nothing outside itself, and every transform is downstream of its one source.</summary>
    private static void CheckSelfContained(Plan plan, BundleDescriptor descriptor)
    {
        var bundle = descriptor.ProcessBundle;
        Assert.NotNull(bundle.StateApiServiceDescriptor);
        Assert.Equal([descriptor.SourceId], TransformIdsWithUrn(descriptor, PlanQueries.SourceUrn));
        Assert.Equal(descriptor.SinkIds, TransformIdsWithUrn(descriptor, PlanQueries.SinkUrn));

        var referencedCoderIds = bundle.Coders.Values.SelectMany(coder => coder.ComponentCoderIds).ToList();
        referencedCoderIds.AddRange(bundle.WindowingStrategies.Values.Select(strategy => strategy.WindowCoderId));
        var produced = new HashSet<string>();
        foreach (var (id, transform) in bundle.Transforms)
        {
            Assert.True(plan.Origins.ContainsKey(id), $"{id} has no origin.");
            Assert.Empty(transform.Subtransforms);

            // A main input comes from an earlier transform of the descriptor, and a side input never does.
            var parDo = ParDoPayloadOf(transform);
            foreach (var (tag, input) in transform.Inputs)
            {
                var isSideInput = parDo is not null && parDo.SideInputs.ContainsKey(tag);
                Assert.True(produced.Contains(input) != isSideInput, $"{id} lacks an input.");
            }

            foreach (var output in transform.Outputs.Values)
            {
                Assert.True(produced.Add(output), $"{id} repeats an output.");
            }

            foreach (var collectionId in transform.Inputs.Values.Concat(transform.Outputs.Values))
            {
                var collection = bundle.Pcollections[collectionId];
                Assert.True(bundle.WindowingStrategies.ContainsKey(collection.WindowingStrategyId));
                referencedCoderIds.Add(collection.CoderId);
            }

            referencedCoderIds.AddRange(PayloadCoderIdsOf(transform, parDo));
        }

        Assert.DoesNotContain(referencedCoderIds, id => !bundle.Coders.ContainsKey(id));
    }

    private static IEnumerable<string> PayloadCoderIdsOf(PTransform transform, ParDoPayload? parDo)
    {
        if (transform.Spec.Urn == PipelineProtoBuilder.Urn("combine_per_key_merge_accumulators"))
        {
            yield return CombinePayload.Parser.ParseFrom(transform.Spec.Payload).AccumulatorCoderId;
        }

        if (parDo is null)
        {
            yield break;
        }

        if (parDo.RestrictionCoderId != "")
        {
            yield return parDo.RestrictionCoderId;
        }

        foreach (var state in parDo.StateSpecs.Values)
        {
            yield return state.SpecCase switch
            {
                StateSpec.SpecOneofCase.BagSpec => state.BagSpec.ElementCoderId,
                StateSpec.SpecOneofCase.OrderedListSpec => state.OrderedListSpec.ElementCoderId,
                StateSpec.SpecOneofCase.ReadModifyWriteSpec => state.ReadModifyWriteSpec.CoderId,
                StateSpec.SpecOneofCase.CombiningSpec => state.CombiningSpec.AccumulatorCoderId,
                StateSpec.SpecOneofCase.SetSpec => state.SetSpec.ElementCoderId,
                StateSpec.SpecOneofCase.MapSpec => state.MapSpec.KeyCoderId,
                _ => state.MultimapSpec.ValueCoderId,
            };
        }
    }

    private static IEnumerable<string> TransformIdsWithUrn(BundleDescriptor descriptor, string urn) =>
        descriptor.ProcessBundle.Transforms.Where(entry => entry.Value.Spec.Urn == urn).Select(entry => entry.Key);

    private static List<ParsedParDo> ParDosOf(BundleDescriptor descriptor)
    {
        var parDos = new List<ParsedParDo>();
        foreach (var (id, transform) in descriptor.ProcessBundle.Transforms)
        {
            if (ParDoPayloadOf(transform) is { } payload)
            {
                parDos.Add(new ParsedParDo(id, transform, payload));
            }
        }

        return parDos;
    }

    /// <returns>Null unless the transform is a ParDo or a part of a splittable DoFn.</returns>
    private static ParDoPayload? ParDoPayloadOf(PTransform transform)
    {
        if (transform.Spec.Urn.Split(':') is not ["beam", "transform", var name, "v1"])
        {
            return null;
        }

        return name == "pardo" || name.StartsWith("sdf_", StringComparison.Ordinal) ? transform.ParDo() : null;
    }

    private sealed record ParsedParDo(string Id, PTransform Transform, ParDoPayload Payload);
}
