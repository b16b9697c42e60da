using System.Collections.Concurrent;
using System.Globalization;
using System.Text;
using System.Text.RegularExpressions;
using JobServer.Model;

namespace JobServer.Execution.Checkpoints;

/// <summary>
/// Decides which job's checkpoints count in a folder that has no file lock, and fences every job that had the folder before. It
/// relies on no clock, rename or atomic creation. Once <see cref="TakeAsync"/> has returned, any thread may call it.
/// </summary>
/// <remarks>
/// A claim is a file named holder-EPOCH-ID, which says what job made it. To take the folder, a job does this:
/// <code>
/// 1. It writes a claim whose epoch is higher than any that it has seen in the folder.
/// 2. It lists the folder, and gives up if another claim has as high an epoch. Of two rivals, the later listing shows both claims.
/// 3. It deletes all other claims, and only then looks for the newest checkpoint.
/// </code>
/// A job that still finds its own claim therefore knows that any later holder will see all that it has written so far. However
/// long a job or one of its requests is paused, these rules keep it harmless:
/// <list type="bullet">
/// <item>A manifest's name has the epoch in it, so the job can neither overwrite nor outrank a later holder's.</item>
/// <item>A checkpoint counts only if the claim is found after its upload. Only then are its bundles finalized.</item>
/// <item>A file is deleted only if no checkpoint from the last two that counted on can need it. A later holder starts from those.</item>
/// <item>Names from a listing are used only if the claim is found after that listing, so none is of a later holder's file.</item>
/// </list>
/// The claim stays when the job ends, so that its epoch is never used again.
/// </remarks>
internal sealed partial class FolderClaim(CoordinatorStore store, LocalCopies copies, long epoch)
{
    private const int MaxHolderLength = 300;

    /// <summary>
    /// Each try at writing the claim has a new name. A request that stalled could otherwise bring back a claim that a later job
    /// has deleted.
    /// </summary>
    private readonly ConcurrentBag<string> _namesTried = [];
    private string _name = "";

    public long Epoch => epoch;

    /// <returns>Null if the name is not that of a claim.</returns>
    public static long? EpochOf(string name)
    {
        var match = NamePattern().Match(name);
        return match.Success ? long.Parse(match.Groups["epoch"].ValueSpan, CultureInfo.InvariantCulture) : null;
    }

    /// <summary>Manifests count too, because a user may have copied only those and the data files to this folder.</summary>
    public static long NextEpoch(IEnumerable<string> names) =>
        1 + names.Select(name => EpochOf(name) ?? ManifestId.Parse(name)?.Epoch ?? 0).DefaultIfEmpty().Max();

    /// <summary>The refusal for a job that cannot have the folder. It blocks while it reads who has it.</summary>
    /// <param name="names">The files in the folder, less the caller's own claims.</param>
    public static FailureException InUseFailure(string location, LocalCopies copies, IEnumerable<string> names) =>
        InUseFailure(location, ReadHolder(copies, names));

    /// <param name="holder">Empty if it is not known.</param>
    public static FailureException InUseFailure(string location, string holder)
    {
        var job = holder.Length == 0 ? "another job" : $"another job, {holder}";
        return FailureException.Fatal(
            $"The checkpoint folder {location} is in use by {job}. Stop that job, or give this one its own checkpoint_dir.");
    }

    /// <param name="holder">This job, in words for the messages of others.</param>
    /// <exception cref="FailureException">Another job is taking the folder, or has taken it.</exception>
    public async Task TakeAsync(string holder, CancellationToken cancel)
    {
        _name = await store.CallAsync(() => Write(holder), cancel);
        var otherClaims = await store.CallAsync(ListOtherClaims, cancel);
        if (otherClaims.Exists(name => EpochOf(name) >= epoch && !_namesTried.Contains(name)))
        {
            throw await store.CallOnceAsync(() => Withdraw(otherClaims), cancel);
        }

        if (otherClaims.Count > 0)
        {
            await store.CallAsync(() => store.Files.DeleteAll(otherClaims), cancel);
        }
    }

    /// <summary>Blocks for one call to the store.</summary>
    /// <exception cref="FailureException">Another job has taken the folder.</exception>
    public void ThrowIfLost()
    {
        try
        {
            copies.Download(_name);
        }
        catch (FileNotFoundException e)
        {
            var otherClaims = ListOtherClaims();
            if (otherClaims.Exists(name => EpochOf(name) > epoch))
            {
                throw InUseFailure(store.Location, copies, otherClaims);
            }

            throw FailureException.Fatal(
                $"The file {_name}, which shows that this job holds the checkpoint folder {store.Location}, has gone. " +
                "See that nothing else deletes files there, such as a rule for expiry, and submit the job again.",
                e);
        }
    }

    /// <summary>Whether this is a claim that lost to this one, or a try at writing this one that failed.</summary>
    public bool IsLeftOver(string name) => name != _name && EpochOf(name) <= epoch;

    [GeneratedRegex("^holder-(?<epoch>[0-9]{1,7})-[0-9a-f]{32}$")]
    private static partial Regex NamePattern();

    private static string ReadHolder(LocalCopies copies, IEnumerable<string> names)
    {
        if (names.Where(name => EpochOf(name) is not null).MaxBy(EpochOf) is not { } newest)
        {
            return "";
        }

        try
        {
            var holder = Encoding.UTF8.GetString(copies.Download(newest));
            return holder[..Math.Min(holder.Length, MaxHolderLength)];
        }
        catch (IOException)
        {
            // The refusal matters more than the name.
            return "";
        }
    }

    private string Write(string holder)
    {
        var name = string.Create(CultureInfo.InvariantCulture, $"holder-{epoch}-{Guid.NewGuid():N}");
        _namesTried.Add(name);
        copies.Upload(Encoding.UTF8.GetBytes(holder), name);
        return name;
    }

    private List<string> ListOtherClaims() => [.. store.Files.List().Keys.Where(name => name != _name && EpochOf(name) is not null)];

    /// <returns>The refusal.</returns>
    private FailureException Withdraw(List<string> otherClaims)
    {
        try
        {
            store.Files.DeleteAll([.. _namesTried]);
        }
        catch (IOException)
        {
            // The job that has the folder deletes them.
        }

        return InUseFailure(store.Location, copies, otherClaims.Except(_namesTried));
    }
}
