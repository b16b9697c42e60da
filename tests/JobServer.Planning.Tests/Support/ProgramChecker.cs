using Shape = JobServer.Protocol.CoderShape.Types.Kind;

namespace JobServer.Planning.Tests.Support;

/// <summary>Asserts what harnesses demand of a descriptor, and that its coders are the shapes that the plan gives.</summary>
public static class ProgramChecker
{
    public static void Check(Plan plan, Stage stage)
    {
        var program = stage.BundleDescriptor;
        var bundle = program.ProcessBundle;
        CheckWhole(plan, program);
        Assert.Equal(stage.InputShape, PortShape(program, program.SourceId));
        Assert.Equal(stage.Outputs.Select(output => output.Shape), program.SinkIds.Select(id => PortShape(program, id)));

        var uses = stage.SideInputs.ToDictionary(use => (use.TransformId, use.SideInputId));
        var families = new List<(string, string)>();
        foreach (var (id, transform) in bundle.Transforms)
        {
            if (ParDoOf(transform) is not { } parDo)
            {
                continue;
            }

            foreach (var (tag, side) in parDo.SideInputs)
            {
                Assert.True(uses.Remove((id, tag), out var use));
                var view = plan.Channels[use.Channel];
                Assert.Equal((ChannelKind.View, side.AccessPattern.Urn == "beam:side_input:multimap:v1"), (view.Kind, view.Multimap));
                Assert.Equal(view.Shape, CollectionShape(program, transform.Inputs[tag]));
                Assert.NotNull(view.Windowing);
            }

            var input = transform.Inputs.Single(entry => !parDo.SideInputs.ContainsKey(entry.Key)).Value;
            var stateful = parDo.StateSpecs.Count + parDo.TimerFamilySpecs.Count > 0 || parDo.RequiresTimeSortedInput;
            var splittable = transform.Spec.Urn == Sketch.Urn("sdf_process_sized_element_and_restrictions");
            Assert.Equal((stateful, splittable), (stage.Stateful?.TransformId == id, stage.Splittable?.TransformId == id));
            Assert.False(transform.Spec.Urn == Sketch.Urn("pardo") && parDo.RestrictionCoderId != "", "A splittable DoFn was not expanded.");
            if (stateful || splittable)
            {
                Assert.Equal(program.Root(), input);
                Assert.Single(bundle.Transforms.Values, other => other.Inputs.Values.Contains(input));
                Assert.Equal(PlanChecker.Whole(stage.InputShape), CollectionShape(program, input));
            }

            foreach (var (family, spec) in parDo.TimerFamilySpecs)
            {
                families.Add((id, family));
                Assert.Equal(PlanChecker.Of(Shape.Timer, stage.InputShape.Value.Parts[0], stage.InputShape.Window), ShapeOf(program, spec.TimerFamilyCoderId));
            }
        }

        Assert.Empty(uses);
        Assert.Equal(families.Order(), program.TimerFamilies.Select(family => (family.TransformId, family.FamilyId)).Order());
        Assert.Equal(families.Count > 0, bundle.TimerApiServiceDescriptor is not null);
    }

    public static void CheckHelper(Plan plan, BundleDescriptor program, ElementShape input, ElementShape output)
    {
        CheckWhole(plan, program);
        Assert.Equal(3, program.ProcessBundle.Transforms.Count);
        Assert.Equal(input, PortShape(program, program.SourceId));
        Assert.Equal(output, PortShape(program, Assert.Single(program.SinkIds)));
    }

    /// <summary>What particular SDKs demand. Only a graph that one of them could have made need meet it.</summary>
    public static void CheckSdkDemands(Plan plan)
    {
        foreach (var (stage, program) in plan.Stages.SelectMany(stage => stage.Programs().Select(program => (stage, program))))
        {
            var bundle = program.ProcessBundle;
            var version = plan.Environments[program.EnvironmentId].Capabilities.FirstOrDefault(urn => urn.Contains("sdk_base", StringComparison.Ordinal)) ?? "";
            Assert.All(bundle.Pcollections.Keys, id => Assert.DoesNotContain("state_backed", program.CoderOf(id), StringComparison.Ordinal));
            Assert.True(program != stage.BundleDescriptor || stage.BareWindowKeys == version.Contains("java", StringComparison.Ordinal));
            if (!version.Contains("_go_", StringComparison.Ordinal))
            {
                continue;
            }

            foreach (var port in program.SinkIds.Append(program.SourceId).Select(id => program.Describe(program.PortCoderId(id))))
            {
                Assert.DoesNotMatch(@"cogbklist|custom_window|param_windowed|lp\(lp|(?<!lp\()go_custom", port);
            }

            foreach (var tags in bundle.Transforms.Values.SelectMany(transform => new[] { transform.Inputs.Keys, transform.Outputs.Keys }))
            {
                Assert.Equal(Enumerable.Range(0, tags.Count).Select(index => $"i{index}").Order(), tags.Order());
            }

            if (program.Reads().Contains("state_backed", StringComparison.Ordinal))
            {
                Assert.DoesNotContain(bundle.Transforms.Values, transform =>
                    transform.Inputs.Values.Contains(program.Root()) && transform.Spec.Urn is PlanQueries.SinkUrn or "beam:transform:flatten:v1");
            }
        }
    }

    private static ParDoPayload? ParDoOf(PTransform transform) =>
        transform.Spec.Urn.Split(':') is ["beam", "transform", var name, "v1"] && (name == "pardo" || name.StartsWith("sdf_", StringComparison.Ordinal))
            ? transform.ParDo()
            : null;

    /// <summary>The descriptor refers to nothing outside itself, and every transform is downstream of its one source.</summary>
    private static void CheckWhole(Plan plan, BundleDescriptor program)
    {
        var bundle = program.ProcessBundle;
        Assert.NotNull(bundle.StateApiServiceDescriptor);
        Assert.Equal([program.SourceId], bundle.Transforms.Where(entry => entry.Value.Spec.Urn == PlanQueries.SourceUrn).Select(entry => entry.Key));
        Assert.Equal(program.SinkIds, bundle.Transforms.Where(entry => entry.Value.Spec.Urn == PlanQueries.SinkUrn).Select(entry => entry.Key));
        var coders = bundle.Coders.Values.SelectMany(coder => coder.ComponentCoderIds).Concat(bundle.WindowingStrategies.Values.Select(strategy => strategy.WindowCoderId)).ToList();
        var produced = new HashSet<string>();
        foreach (var (id, transform) in bundle.Transforms)
        {
            Assert.True(plan.Origins.ContainsKey(id), $"{id} has no origin.");
            Assert.Empty(transform.Subtransforms);
            var parDo = ParDoOf(transform);
            Assert.True(transform.Inputs.All(entry => produced.Contains(entry.Value) != (parDo?.SideInputs.ContainsKey(entry.Key) ?? false)), $"{id} lacks an input.");
            Assert.True(transform.Outputs.Values.All(produced.Add), $"{id} repeats an output.");
            foreach (var collection in transform.Inputs.Values.Concat(transform.Outputs.Values).Select(collection => bundle.Pcollections[collection]))
            {
                Assert.True(bundle.WindowingStrategies.ContainsKey(collection.WindowingStrategyId));
                coders.Add(collection.CoderId);
            }

            coders.AddRange(parDo?.StateSpecs.Values.Select(state => state.BagSpec?.ElementCoderId ?? state.OrderedListSpec?.ElementCoderId
                ?? state.ReadModifyWriteSpec?.CoderId ?? state.CombiningSpec?.AccumulatorCoderId ?? state.SetSpec?.ElementCoderId
                ?? state.MapSpec?.KeyCoderId ?? state.MultimapSpec.ValueCoderId) ?? []);
            coders.AddRange(parDo is { RestrictionCoderId.Length: > 0 } ? [parDo.RestrictionCoderId] : []);
            if (transform.Spec.Urn == Sketch.Urn("combine_per_key_merge_accumulators"))
            {
                coders.Add(CombinePayload.Parser.ParseFrom(transform.Spec.Payload).AccumulatorCoderId);
            }
        }

        Assert.DoesNotContain(coders, id => !bundle.Coders.ContainsKey(id));
    }

    private static ElementShape PortShape(BundleDescriptor program, string id)
    {
        var shape = ShapeOf(program, program.PortCoderId(id));
        Assert.Equal(Shape.WindowedValue, shape.Kind);
        return new ElementShape { Value = shape.Parts[0], Window = shape.Parts[1] };
    }

    private static ElementShape CollectionShape(BundleDescriptor program, string id)
    {
        var collection = program.ProcessBundle.Pcollections[id];
        return new ElementShape
        {
            Value = ShapeOf(program, collection.CoderId),
            Window = ShapeOf(program, program.ProcessBundle.WindowingStrategies[collection.WindowingStrategyId].WindowCoderId),
        };
    }

    /// <summary>Throws for a coder that the runner cannot read.</summary>
    private static CoderShape ShapeOf(BundleDescriptor program, string id)
    {
        var coder = program.ProcessBundle.Coders[id];
        var name = coder.Spec.Urn.Split(':')[2];
        return name is "bytes" or "string_utf8" or "length_prefix"
            ? PlanChecker.Of(Shape.LengthPrefixed)
            : PlanChecker.Of(Enum.Parse<Shape>(name.Replace("_", "", StringComparison.Ordinal), true), [.. coder.ComponentCoderIds.Select(part => ShapeOf(program, part))]);
    }
}
