using JobServer.Platform;
using JobServer.Testing;

namespace JobServer.Model.Tests;

public sealed class FoldersTests : IDisposable
{
    private readonly TempFolder _folder = new();

    [Fact]
    public void Each_new_private_folder_has_its_own_name_and_only_its_owner_can_enter_it()
    {
        var first = Folders.NewPrivate(_folder["missing"], "job-");
        var second = Folders.NewPrivate(_folder["missing"], "job-");

        Assert.NotEqual(first, second);
        Assert.StartsWith(Path.Combine(_folder["missing"], "job-"), first, StringComparison.Ordinal);
        if (!OperatingSystem.IsWindows())
        {
            Assert.Equal(UnixFileMode.UserRead | UnixFileMode.UserWrite | UnixFileMode.UserExecute, File.GetUnixFileMode(first));
        }
    }

    [Fact]
    public void Creating_a_private_folder_that_exists_keeps_its_files()
    {
        File.WriteAllText(_folder["kept"], "text");

        Folders.CreatePrivate(_folder.Path);

        Assert.Equal("text", File.ReadAllText(_folder["kept"]));
    }

    [Fact]
    public void A_new_file_path_is_unused_and_its_folder_exists()
    {
        var path = Folders.NewFilePath(_folder["missing"]);

        Assert.Equal(_folder["missing"], Path.GetDirectoryName(path));
        Assert.Empty(Directory.GetFileSystemEntries(_folder["missing"]));
    }

    [Fact]
    public void Deleting_removes_a_file_or_a_whole_folder_and_ignores_what_is_not_there()
    {
        File.WriteAllText(_folder["file"], "");
        File.WriteAllText(Folders.NewFilePath(_folder["full"]), "");

        Folders.TryDelete(_folder["file"]);
        Folders.TryDelete(_folder["full"]);
        Folders.TryDelete(_folder["missing/file"]);

        Assert.Empty(Directory.GetFileSystemEntries(_folder.Path));
    }

    public void Dispose() => _folder.Dispose();
}
