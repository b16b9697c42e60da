using System.Buffers.Binary;
using System.Security.Cryptography;
using System.Text;
using System.Text.RegularExpressions;

namespace JobServer.Model.Plans;

/// <summary>
/// Separates what a user wrote in a transform's name from the numbers that an SDK put there, which change when some other part of the
/// pipeline does. Any thread may call it.
/// </summary>
/// <remarks>Checkpoints store the result of <see cref="Hash"/>, so a release must not change it.</remarks>
public static partial class TransformNames
{
    /// <summary>The name without its generated numbers. Several transforms of one pipeline may have the same stem.</summary>
    public static string Stem(string name) => GeneratedNumber().Replace(name, "");

    /// <summary>A short hash of the name's stem.</summary>
    public static uint Hash(string name) => BinaryPrimitives.ReadUInt32BigEndian(SHA256.HashData(Encoding.UTF8.GetBytes(Stem(name))));

    // The alternatives, in order:
    //   Sum'1, Sum#2             Go, and the planner, number a name that is taken.
    //   e12_gbk                  Go names the parts of a CoGroupByKey after its edge.
    //   Map(<lambda at a.py:7>)  Python names a lambda after its line.
    //   ParDo(Sum)2, Count.PerKey2, GroupByKey2
    //                            Java numbers a name that is taken. Only its default names count, as "Step2" may be the user's.
    [GeneratedRegex(
        """
        ['\#][0-9]+(?=/|$)
        | (?<=(^|/)e)[0-9]+(?=_)
        | (?<=\.py):[0-9]+(?=>)
        | (?<=\)|GroupByKey|(^|/)[A-Z][A-Za-z]*(\.[A-Z][A-Za-z]*)+)[0-9]+(?=/|$)
        """,
        RegexOptions.IgnorePatternWhitespace | RegexOptions.ExplicitCapture)]
    private static partial Regex GeneratedNumber();
}
