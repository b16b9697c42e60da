using System.Collections.Concurrent;
using System.Net;
using System.Net.Sockets;
using Google.Protobuf;
using JobServer.Protocol.Bridge;
using JobServer.Spark.Bridge.Connections;
using JobServer.Spark.Engine.Applications;

namespace JobServer.Spark.Tests.Support;

/// <summary>A driver on a cluster where no task ever ends. The test speaks for its workers.</summary>
internal sealed class ScriptedDriver : IDisposable
{
    private readonly FrameStream stream;

    public ScriptedDriver()
    {
        using var listener = new TcpListener(IPAddress.Loopback, 0);
        listener.Start();
        stream = new FrameStream(new TcpClient("127.0.0.1", ((IPEndPoint)listener.LocalEndpoint).Port).GetStream());
        Connection = new DriverConnection(new FrameStream(listener.AcceptTcpClient().GetStream()), () => Task.FromResult(""));
        Threads.Start("scripted driver", Serve);
    }

    public DriverConnection Connection { get; }

    public ConcurrentQueue<DriverCommand> Commands { get; } = new();

    public ConcurrentQueue<(string Worker, CoordinatorMessage Letter)> Messages { get; } = new();

    /// <summary>Passes on a worker's message, and waits until the coordinator has read it.</summary>
    public Task HearAsync(string worker, WorkerMessageBatch message)
    {
        stream.Write((byte)DriverFrame.WorkerMessageBatch, new Fields().Add(worker).Rest(message.ToByteArray()).Body.Span);
        return Connection.CallAsync(DriverCommand.Ping);
    }

    public void Dispose()
    {
        stream.Dispose();
        Connection.Dispose();
    }

    private void Serve()
    {
        try
        {
            while (true)
            {
                var (type, body) = stream.Read();
                Answer((DriverCommand)type, body.Long(), body);
                Commands.Enqueue((DriverCommand)type);
            }
        }
        catch (Exception error) when (FrameStream.IsClosure(error))
        {
            // The test is over.
        }
    }

    private void Answer(DriverCommand command, long call, PayloadReader body)
    {
        var reply = new Fields().Add(command == DriverCommand.Cancel ? body.Long() : call).Add(2).Add(command != DriverCommand.Cancel);
        switch (command)
        {
            case DriverCommand.Collect:
                return;
            case DriverCommand.Post:
                Messages.Enqueue((body.Text(), CoordinatorMessage.Parser.ParseFrom(body.Rest().Span)));
                return;
            case DriverCommand.Describe:
                reply.Add(false).Add(true);
                Enumerable.Range(0, body.Int()).ToList().ForEach(_ => reply.Add(body.Text() == "spark.master" ? "yarn" : ""));
                break;
            case DriverCommand.Start:
                reply.Add("3.5.0").Add("application-1").Add("http://driver.invalid:4040");
                break;
            case DriverCommand.Cancel:
                reply.Add("Job cancelled");
                break;
            default:
                reply.Add(false);
                break;
        }

        stream.Write((byte)DriverFrame.Reply, reply.Body.Span);
    }
}
