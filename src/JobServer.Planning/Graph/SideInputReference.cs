using JobServer.Protocol.Pipelines;

namespace JobServer.Planning.Graph;

/// <summary>A side input of a ParDo: its local name, the PCollection that it views, and how it is accessed.</summary>
internal sealed record SideInputReference(string Tag, PCollectionNode Collection, SideInput Spec)
{
    public bool IsMultimap => Spec.AccessPattern?.Urn == Urns.MultimapSideInput;
}
