using Google.Protobuf.WellKnownTypes;
using JobServer.Model;

namespace JobServer.Spark.Tests.Support;

/// <summary>Pipeline options as an SDK sends them.</summary>
internal static class Sent
{
    /// <summary>A name that comes twice makes a list.</summary>
    public static Struct Options(params (string Name, string Value)[] options) => new()
    {
        Fields =
        {
            options.GroupBy(option => option.Name, option => Value.ForString(option.Value))
                .ToDictionary(group => PipelineOptions.Key(group.Key), group => group.Count() == 1 ? group.Single() : Value.ForList([.. group])),
        },
    };
}
