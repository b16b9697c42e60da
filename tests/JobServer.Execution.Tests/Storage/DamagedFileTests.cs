using JobServer.Execution.Tests.Worker;
using JobServer.Model;
using JobServer.Protocol;
using JobServer.Shuffle;
using JobServer.Shuffle.Grouping;
using JobServer.Storage;
using JobServer.Storage.Tables;
using JobServer.Worker.Files;
using JobServer.Worker.Groups;

namespace JobServer.Execution.Tests.Storage;

/// <summary>What a task makes of a damaged file, by whether the damage is in the store or only in the worker's copy.</summary>
public sealed class DamagedFileTests : IDisposable
{
    private readonly TaskParts _parts = new();

    public enum FileKind
    {
        State,
        LargeGroup,
    }

    public static TheoryData<FileKind, bool> Damages =>
        new() { { FileKind.State, false }, { FileKind.State, true }, { FileKind.LargeGroup, false }, { FileKind.LargeGroup, true } };

    private TaskFiles Files => _parts.Files;

    [Theory]
    [MemberData(nameof(Damages))]
    public void A_damaged_copy_fails_one_attempt_and_is_fetched_again(FileKind kind, bool cutShort)
    {
        var range = Store(kind);
        Damage(Files.Open(range.File).Path, cutShort);

        var failure = FailureOfReading(kind, range);

        Assert.Equal(Failure.Types.Kind.Lost, failure.Kind);
        Assert.Contains(range.File, failure.Message);
        Assert.Equal([1, 2, 3], Read(kind, range));
    }

    [Theory]
    [MemberData(nameof(Damages))]
    public void Damage_in_the_store_is_fatal_and_names_the_file_and_the_folder(FileKind kind, bool cutShort)
    {
        var range = Store(kind);
        Damage(Path.Combine(_parts.Store.Location, range.File), cutShort);

        // The task that wrote the file left a copy, and only the loss of that has the original read.
        Damage(Files.Open(range.File).Path, !cutShort);
        Assert.Equal(Failure.Types.Kind.Lost, FailureOfReading(kind, range).Kind);
        var failure = FailureOfReading(kind, range);

        Assert.Equal(Failure.Types.Kind.Fatal, failure.Kind);
        Assert.StartsWith($"The file {range.File} in {_parts.Store.Location} is damaged", failure.Message);
    }

    [Fact]
    public void A_damaged_run_is_not_copied_to_a_new_file()
    {
        var run = Files.OpenStateRun(Store(FileKind.State));
        Damage(run.File.Path, cutShort: false);
        using var target = Files.Create();

        Assert.Throws<DamagedFileException>(() => run.CopyTo(target));
    }

    public void Dispose() => _parts.Dispose();

    private static void Damage(string path, bool cutShort)
    {
        using var file = new FileStream(path, FileMode.Open, FileAccess.Write, FileShare.ReadWrite | FileShare.Delete);
        if (cutShort)
        {
            file.SetLength(2);
        }
        else
        {
            file.WriteByte(0x7F);
        }
    }

    private Failure FailureOfReading(FileKind kind, FileRange range)
    {
        var damaged = Assert.Throws<DamagedFileException>(() => Read(kind, range));
        return Assert.IsType<FailureException>(Files.Diagnose(damaged)).Failure;
    }

    /// <summary>Stores a file that holds the bytes 1, 2 and 3.</summary>
    private FileRange Store(FileKind kind)
    {
        if (kind == FileKind.LargeGroup)
        {
            using var values = DataFile.Create(_parts.Scratch);
            var token = new StoredGroups(Files, _parts.Report).Write([new StoredValues(values.Append([1, 2, 3]))]);
            return StoredGroups.FileOf(token)!;
        }

        using var tables = new TableSet(memory: 1 << 20, _parts.Scratch);
        var table = tables.Open([]);
        table.Put([0], [1, 2, 3]);
        var file = Files.Create();
        var name = StoreNames.New("state");
        Files.Upload(file, name, table.Save(file));
        return new FileRange { File = name, Length = file.Length };
    }

    private byte[]? Read(FileKind kind, FileRange range)
    {
        if (kind == FileKind.State)
        {
            return new Table([Files.OpenStateRun(range)]).Get([0]);
        }

        using var page = new ByteBuffer();
        new StoredGroups(Files, _parts.Report).ReadPage(range, continuation: [], page);
        return page.ToArray();
    }
}
