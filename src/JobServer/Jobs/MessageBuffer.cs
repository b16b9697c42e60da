using JobServer.Protocol;

namespace JobServer.Jobs;

/// <summary>A message of a job, or a change of its state.</summary>
/// <param name="Number">From 1, in order. Numbers are missing where old lines were dropped.</param>
/// <param name="Line">For a change of state, one that says so in words.</param>
/// <param name="NewState">Unspecified for a message.</param>
internal sealed record MessageEntry(long Number, LogLine Line, State NewState = State.Unspecified)
{
    /// <summary>The source of the one line that says why a job failed.</summary>
    public const string FailureSource = "failure";

    public bool IsMessage => NewState == State.Unspecified;

    public bool IsFailure => Line.Source == FailureSource;
}

/// <param name="Closed">Nothing will follow these entries.</param>
/// <param name="Changed">Completes when there is more to read.</param>
internal sealed record MessagePage(IReadOnlyList<MessageEntry> Entries, bool Closed, Task Changed);

/// <summary>
/// A job's newest messages, and all its changes of state. Readers keep their own place, so a writer never waits for one,
/// and a reader that falls behind only misses old messages.
/// </summary>
internal sealed class MessageBuffer(int maxLines)
{
    // The log also holds at most this much text for each line that it may hold, or a few long lines.
    private const int AverageLength = 400;
    private const int MinBudget = 1 << 20;

    private readonly Lock _gate = new();
    private readonly List<MessageEntry> _states = [];
    private readonly List<MessageEntry?> _messages = [];
    private readonly long _budget = Math.Max(MinBudget, (long)maxLines * AverageLength);
    private int _first;
    private long _length;
    private long _last;
    private bool _closed;
    private TaskCompletionSource? _changed;

    /// <summary>The number of the newest entry.</summary>
    public long Last => Volatile.Read(ref _last);

    /// <summary>Messages numbered below this were dropped.</summary>
    public long OldestMessage
    {
        get
        {
            lock (_gate)
            {
                return _first < _messages.Count ? _messages[_first]!.Number : 0;
            }
        }
    }

    /// <summary>Does nothing once the log is closed.</summary>
    public void Add(LogLine line, State newState = State.Unspecified)
    {
        lock (_gate)
        {
            Restore([new MessageEntry(_last + 1, line, newState)]);
        }
    }

    /// <summary>Adds entries that have their numbers already.</summary>
    public void Restore(IEnumerable<MessageEntry> entries)
    {
        lock (_gate)
        {
            foreach (var entry in _closed ? [] : entries)
            {
                _last = entry.Number;
                if (entry.IsMessage)
                {
                    AddMessage(entry);
                }
                else
                {
                    _states.Add(entry);
                }
            }

            Wake();
        }
    }

    /// <summary>Ends the log with these entries, which readers see all at once.</summary>
    public void Close(IEnumerable<MessageEntry> ending)
    {
        lock (_gate)
        {
            Restore(ending);
            _closed = true;
        }
    }

    /// <summary>The entries numbered above <paramref name="after"/>, oldest first.</summary>
    public MessagePage Read(long after, int limit = int.MaxValue, bool statesOnly = false)
    {
        lock (_gate)
        {
            var (low, high) = (statesOnly ? _messages.Count : _first, _messages.Count);
            while (low < high)
            {
                var middle = (low + high) / 2;
                (low, high) = _messages[middle]!.Number > after ? (low, middle) : (middle + 1, high);
            }

            var newStates = _states.Where(entry => entry.Number > after).ToList();
            var entries = _messages.Skip(low).Take(limit).Select(entry => entry!).Concat(newStates).OrderBy(entry => entry.Number).Take(limit).ToList();
            var more = entries.Count < _messages.Count - low + newStates.Count;
            var waiting = more || _closed ? Task.CompletedTask : (_changed ??= new(TaskCreationOptions.RunContinuationsAsynchronously)).Task;
            return new MessagePage(entries, _closed && !more, waiting);
        }
    }

    private void AddMessage(MessageEntry entry)
    {
        _messages.Add(entry);
        _length += entry.Line.Text.Length;
        while (_messages.Count - _first > maxLines || (_length > _budget && _messages.Count - _first > 1))
        {
            _length -= _messages[_first]!.Line.Text.Length;
            _messages[_first++] = null;
        }

        if (_first > _messages.Count / 2)
        {
            _messages.RemoveRange(0, _first);
            _first = 0;
        }
    }

    private void Wake()
    {
        _changed?.SetResult();
        _changed = null;
    }
}
