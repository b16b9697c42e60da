using System.Globalization;
using CsCheck;

namespace JobServer.Testing;

/// <summary>
/// Runs CsCheck on the same cases every time, so that a failure is due to the change that is being tested. To try other cases,
/// set PROPERTY_FIRST to a large number. A failure is shrunk, and prints the CsCheck_Seed that repeats it.
/// </summary>
public static class Property
{
    /// <summary>CsCheck runs only those that are smaller than the smallest failure so far.</summary>
    private const int ShrinkingCandidates = 20_000;

    /// <summary>A rare failure seldom shrinks, and would otherwise run most of the candidates before it is reported.</summary>
    private const int MaxShrinkingRuns = 1_500;

    public static void Holds<T>(this Gen<T> cases, int count, Action<T> assert)
    {
        if (Environment.GetEnvironmentVariable("CsCheck_Seed") is { Length: > 0 } replayed)
        {
            assert(cases.At(replayed));
            return;
        }

        var first = Setting("PROPERTY_FIRST", 1);
        for (var number = first; number < first + count; number++)
        {
            var seed = SeedOf(number);
            try
            {
                assert(cases.At(seed));
            }
            catch (Exception)
            {
                // Shrinking throws the smallest failure, unless this one does not happen again.
                cases.Shrink(seed, assert);
                throw;
            }
        }
    }

    /// <summary>The case that a seed stands for.</summary>
    public static T At<T>(this Gen<T> cases, string seed) => cases.Generate(PCG.Parse(seed), null, out _);

    /// <exception cref="CsCheckException">Describes the smallest failure that was found, starting from this seed.</exception>
    public static void Shrink<T>(this Gen<T> cases, string seed, Action<T> assert)
    {
        var runs = 0;
        cases.Sample(AssertWithinLimit, seed: seed, iter: ShrinkingCandidates, threads: 1);

        void AssertWithinLimit(T candidate)
        {
            runs++;
            if (runs <= MaxShrinkingRuns)
            {
                assert(candidate);
            }
        }
    }

    /// <summary>Multiplying by 2^64 over the golden ratio keeps neighbouring numbers from giving similar cases.</summary>
    public static string SeedOf(int number) => new PCG(1, (ulong)number * 0x9E3779B97F4A7C15).ToString();

    /// <summary>A number from an environment variable.</summary>
    public static int Setting(string variable, int usual) =>
        Environment.GetEnvironmentVariable(variable) is { Length: > 0 } text ? int.Parse(text, CultureInfo.InvariantCulture) : usual;

    /// <summary>Shrinks towards the first. A value that is listed twice is twice as likely.</summary>
    public static Gen<T> Pick<T>(params T[] values) => Gen.Int[0, values.Length - 1].Select(index => values[index]);
}
