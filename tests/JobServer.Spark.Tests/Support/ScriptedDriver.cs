using System.Collections.Concurrent;
using System.Net;
using System.Net.Sockets;
using Google.Protobuf;
using JobServer.Protocol.Bridge;
using JobServer.Spark.Bridge.Connections;
using JobServer.Spark.Bridge.Messages;
using JobServer.Spark.Engine.Applications;
using Microsoft.Extensions.Logging;

namespace JobServer.Spark.Tests.Support;

/// <summary>
/// Stands in for Driver.java, on a cluster where no task ever ends: a collect gets its reply only when it is cancelled. The test
/// sends the messages of the workers itself.
/// </summary>
internal sealed class ScriptedDriver : IDisposable
{
    private const int Parallelism = 2;

    private readonly FrameConnection _stream;

    /// <param name="log">The log of the <see cref="Connection"/>.</param>
    public ScriptedDriver(ILogger log)
    {
        using var listener = new TcpListener(IPAddress.Loopback, 0);
        listener.Start();
        var driverEnd = new TcpClient("127.0.0.1", ((IPEndPoint)listener.LocalEndpoint).Port);
        var coordinatorEnd = listener.AcceptTcpClient();
        _stream = new FrameConnection(driverEnd.GetStream());
        Connection = new DriverConnection(new FrameConnection(coordinatorEnd.GetStream()), () => Task.FromResult(""), log);
        Threads.Start("scripted driver", Serve);
    }

    /// <summary>The coordinator's end.</summary>
    public DriverConnection Connection { get; }

    /// <summary>The commands that have come, in order.</summary>
    public ConcurrentQueue<DriverCommandKind> Commands { get; } = new();

    /// <summary>The messages that were posted for workers, in order.</summary>
    public ConcurrentQueue<(string Worker, CoordinatorMessage Message)> Posted { get; } = new();

    /// <summary>Passes on a worker's batch, and waits until the coordinator has handled it.</summary>
    public Task ForwardAsync(string worker, WorkerMessageBatch batch)
    {
        Write(DriverFrameKind.WorkerMessages, new ForwardedMessage(worker, batch.ToByteArray()));

        // Frames are handled in order, so the reply to this ping is seen only after the batch.
        return Connection.CallAsync(BareCommand.Ping);
    }

    public void ReplyWithError(long call, string error) =>
        Write(DriverFrameKind.Reply, new ReplyHeader(call, Parallelism, Succeeded: false), new CommandError(error));

    public void Dispose()
    {
        _stream.Dispose();
        Connection.Dispose();
    }

    private void Serve()
    {
        try
        {
            while (true)
            {
                var frame = _stream.Read();
                var kind = (DriverCommandKind)frame.Kind;
                Answer(kind, new PayloadReader(frame.Body));
                Commands.Enqueue(kind);
            }
        }
        catch (Exception e) when (FrameConnection.IsClosure(e))
        {
            // The test is over.
        }
    }

    private void Answer(DriverCommandKind kind, PayloadReader body)
    {
        var success = new ReplyHeader(body.Read<CommandHeader>().Call, Parallelism, Succeeded: true);
        switch (kind)
        {
            case DriverCommandKind.Collect:
                break;
            case DriverCommandKind.Cancel:
                ReplyWithError(body.Read<CancelCommand>().Call, "Job cancelled");
                break;
            case DriverCommandKind.Post:
                var post = body.Read<PostCommand>();
                Posted.Enqueue((post.Worker, CoordinatorMessage.Parser.ParseFrom(post.Message.Span)));
                break;
            case DriverCommandKind.Describe:
                var values = body.Read<DescribeCommand>().Keys.Select(key => key == "spark.master" ? "yarn" : "").ToList();
                Write(DriverFrameKind.Reply, success, new DescribeResult(ContextProvided: false, MasterChosen: true, values));
                break;
            case DriverCommandKind.Start:
                Write(DriverFrameKind.Reply, success, new StartResult("3.5.0", "application-1", "http://driver.invalid:4040"));
                break;
            case DriverCommandKind.Ping:
                Write(DriverFrameKind.Reply, success, new PingResult(ContextStopped: false));
                break;
            default:
                Write(DriverFrameKind.Reply, success);
                break;
        }
    }

    private void Write(DriverFrameKind kind, params ReadOnlySpan<IBridgeMessage> messages) =>
        _stream.Write((byte)kind, PayloadWriter.Encode(messages).Span);
}
