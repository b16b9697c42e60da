using JobServer.Protocol;

namespace JobServer.Jobs;

/// <summary>The result of one <see cref="MessageBuffer.Read"/>.</summary>
/// <param name="Closed">Whether nothing will follow these entries.</param>
/// <param name="Changed">Completes when there is more to read.</param>
internal sealed record MessagePage(IReadOnlyList<MessageEntry> Entries, bool Closed, Task Changed);

/// <summary>
/// A job's newest messages, and all its changes of state. Each reader keeps its own position, so a writer never waits for a slow
/// reader, and a reader that falls behind misses only old messages. Any thread may call it.
/// </summary>
internal sealed class MessageBuffer(int maxLines)
{
    // Besides the number of messages, their total length is bounded. Even the smallest buffer has room for a few long ones.
    private const int MaxAverageLineLength = 400;
    private const int MinTextCapacity = 1 << 20;

    private readonly Lock _lock = new();
    private readonly long _maxTextLength = Math.Max(MinTextCapacity, (long)maxLines * MaxAverageLineLength);
    private readonly List<MessageEntry> _stateChanges = [];

    // Oldest first. The places before _firstKept held messages that were dropped, and are null until the list is compacted.
    private readonly List<MessageEntry?> _messages = [];
    private int _firstKept;
    private long _textLength;
    private long _lastNumber;
    private bool _closed;

    // Null while no reader waits.
    private TaskCompletionSource? _changed;

    /// <summary>The number of the newest entry, or 0 if there is none.</summary>
    public long LastNumber => Volatile.Read(ref _lastNumber);

    /// <summary>The number of the oldest message that is kept, or 0 if there is none.</summary>
    public long OldestMessage
    {
        get
        {
            lock (_lock)
            {
                return KeptCount > 0 ? _messages[_firstKept]!.Number : 0;
            }
        }
    }

    private int KeptCount => _messages.Count - _firstKept;

    /// <summary>Makes the buffer of a job that has ended, from its entries in the history.</summary>
    public static MessageBuffer ClosedWith(IEnumerable<MessageEntry> entries)
    {
        var buffer = new MessageBuffer(int.MaxValue);
        buffer.Close(entries);
        return buffer;
    }

    /// <summary>Adds an entry with the next number. Does nothing once the buffer is closed.</summary>
    public void Add(LogLine line, State newState = State.Unspecified)
    {
        lock (_lock)
        {
            Append(new MessageEntry(_lastNumber + 1, line, newState));
            WakeReaders();
        }
    }

    /// <summary>Adds entries that have their numbers already. Does nothing once the buffer is closed.</summary>
    public void AddNumbered(IEnumerable<MessageEntry> entries)
    {
        lock (_lock)
        {
            foreach (var entry in entries)
            {
                Append(entry);
            }

            WakeReaders();
        }
    }

    /// <summary>Ends the buffer with these entries, which readers see all at once.</summary>
    public void Close(IEnumerable<MessageEntry> closingEntries)
    {
        lock (_lock)
        {
            AddNumbered(closingEntries);
            _closed = true;
        }
    }

    /// <summary>Reads the entries that are numbered above <paramref name="after"/>, oldest first.</summary>
    public MessagePage Read(long after, int limit = int.MaxValue, bool statesOnly = false)
    {
        lock (_lock)
        {
            var firstMessage = statesOnly ? _messages.Count : IndexOfFirstMessageAfter(after);
            var messages = _messages.Skip(firstMessage).Take(limit).Select(entry => entry!);
            var stateChanges = _stateChanges.FindAll(entry => entry.Number > after);
            var entries = messages.Concat(stateChanges).OrderBy(entry => entry.Number).Take(limit).ToList();

            var available = _messages.Count - firstMessage + stateChanges.Count;
            if (entries.Count < available)
            {
                return new MessagePage(entries, Closed: false, Task.CompletedTask);
            }

            if (_closed)
            {
                return new MessagePage(entries, Closed: true, Task.CompletedTask);
            }

            _changed ??= new TaskCompletionSource(TaskCreationOptions.RunContinuationsAsynchronously);
            return new MessagePage(entries, Closed: false, _changed.Task);
        }
    }

    /// <summary>A binary search, since messages are in the order of their numbers.</summary>
    private int IndexOfFirstMessageAfter(long number)
    {
        var low = _firstKept;
        var high = _messages.Count;
        while (low < high)
        {
            var middle = (low + high) / 2;
            if (_messages[middle]!.Number > number)
            {
                high = middle;
            }
            else
            {
                low = middle + 1;
            }
        }

        return low;
    }

    private void Append(MessageEntry entry)
    {
        if (_closed)
        {
            return;
        }

        _lastNumber = entry.Number;
        if (!entry.IsMessage)
        {
            _stateChanges.Add(entry);
            return;
        }

        _messages.Add(entry);
        _textLength += entry.Line.Text.Length;
        DropOldMessages();
    }

    private void DropOldMessages()
    {
        while (KeptCount > maxLines || (_textLength > _maxTextLength && KeptCount > 1))
        {
            _textLength -= _messages[_firstKept]!.Line.Text.Length;
            _messages[_firstKept] = null;
            _firstKept++;
        }

        // Compacting moves every message that is kept, so it waits until half the list is unused.
        if (_firstKept > _messages.Count / 2)
        {
            _messages.RemoveRange(0, _firstKept);
            _firstKept = 0;
        }
    }

    private void WakeReaders()
    {
        _changed?.SetResult();
        _changed = null;
    }
}
