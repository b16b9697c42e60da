namespace JobServer.Model.Tests;

public sealed class LargeArrayPoolTests
{
    private const int Megabyte = 1 << 20;

    private readonly LargeArrayPool _pool = new() { Limit = 4 * Megabyte };

    [Fact]
    public void An_array_serves_any_later_length_of_its_size_and_only_one_renter_at_a_time()
    {
        var array = _pool.Rent((Megabyte / 2) + 1);
        _pool.Return(array);

        Assert.Equal(2 * Megabyte, _pool.Rent(Megabyte + 1).Length);
        Assert.Same(array, _pool.Rent(Megabyte));
        Assert.NotSame(array, _pool.Rent(Megabyte));
    }

    [Fact]
    public void It_keeps_any_number_of_arrays_up_to_its_limit()
    {
        var first = Rent(200, 128 << 10);
        first.ForEach(_pool.Return);

        Assert.Equal(32, Rent(200, 128 << 10).Intersect(first).Count());
    }

    [Fact]
    public void Arrays_of_the_size_that_was_least_recently_rented_are_dropped_first()
    {
        var old = Rent(2, 2 * Megabyte);
        var current = Rent(4, Megabyte);
        old.ForEach(_pool.Return);
        current.ForEach(_pool.Return);

        Assert.Equal(4, Rent(4, Megabyte).Intersect(current).Count());
        Assert.Empty(Rent(2, 2 * Megabyte).Intersect(old));
    }

    [Fact]
    public void An_array_over_the_limit_is_not_kept_and_displaces_no_other()
    {
        var small = _pool.Rent(Megabyte);
        var huge = _pool.Rent(8 * Megabyte);
        _pool.Return(small);
        _pool.Return(huge);

        Assert.NotSame(huge, _pool.Rent(8 * Megabyte));
        Assert.Same(small, _pool.Rent(Megabyte));
    }

    [Fact]
    public void Clearing_keeps_nothing_and_frees_the_whole_limit()
    {
        var before = Rent(4, Megabyte);
        before.ForEach(_pool.Return);
        _pool.Clear();
        var after = Rent(4, Megabyte);
        after.ForEach(_pool.Return);

        Assert.Empty(after.Intersect(before));
        Assert.Equal(4, Rent(4, Megabyte).Intersect(after).Count());
    }

    private List<byte[]> Rent(int count, int length) => [.. Enumerable.Range(0, count).Select(_ => _pool.Rent(length))];
}
