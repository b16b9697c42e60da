using Google.Protobuf.WellKnownTypes;
using JobServer.Model;

namespace JobServer.Spark.Tests.Support;

/// <summary>Builds pipeline options as an SDK sends them.</summary>
internal static class SentOptions
{
    /// <summary>A name that is given more than once makes a list.</summary>
    public static Struct Of(params (string Name, string Value)[] options)
    {
        var sent = new Struct();
        foreach (var option in options.GroupBy(option => option.Name))
        {
            var values = option.Select(each => Value.ForString(each.Value)).ToArray();
            sent.Fields[PipelineOptions.Key(option.Key)] = values.Length == 1 ? values[0] : Value.ForList(values);
        }

        return sent;
    }
}
