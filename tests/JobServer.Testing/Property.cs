using System.Globalization;
using CsCheck;

namespace JobServer.Testing;

/// <summary>
/// Runs CsCheck on the same cases every time, so that a failure is due to the change that is being tested. To try other cases,
/// set PROPERTY_FIRST to a large number. A failure is shrunk, and prints the CsCheck_Seed that repeats it.
/// </summary>
public static class Property
{
    /// <summary>The cases to generate while shrinking. CsCheck runs only those that are smaller than the smallest failure yet.</summary>
    private const int ShrinkingCandidates = 20_000;

    /// <summary>A rare failure seldom shrinks, and would otherwise run most of the candidates before it is reported.</summary>
    private const int MaxShrinkingRuns = 1_500;

    /// <summary>Checks that <paramref name="assert"/> passes for this many generated cases.</summary>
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
                // Shrink throws the smallest failure that it finds. It returns only if this failure does not happen again.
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

    /// <summary>The number in an environment variable, or <paramref name="usual"/> if it is not set.</summary>
    public static int Setting(string variable, int usual)
    {
        var text = Environment.GetEnvironmentVariable(variable);
        return string.IsNullOrEmpty(text) ? usual : int.Parse(text, CultureInfo.InvariantCulture);
    }

    /// <summary>Generates one of these values, and shrinks towards the first. One that is listed twice is twice as likely.</summary>
    public static Gen<T> Pick<T>(params T[] values) => Gen.Int[0, values.Length - 1].Select(index => values[index]);
}
