// In release 2.49.0, the operator that sends elements to the runner empties its buffer too late: if the buffer fills in the
// middle of a flatMap, it is sent again for each further output. Importing this file replaces that operator, for any runner.
import { Context, type Coder } from "apache-beam/coders/coders";
import { RemoteGrpcPort } from "apache-beam/proto/beam_fn_api";
import type { PTransform } from "apache-beam/proto/beam_runner_api";
import type { WindowedValue } from "apache-beam/values";
import type { IDataChannel } from "apache-beam/worker/data";
import { NonPromise, registerOperatorConstructor, type IOperator, type OperatorContext } from "apache-beam/worker/operators";
import { Writer } from "protobufjs";

const MESSAGE_BYTES = 1_000_000;

function sink(transformId: string, transform: PTransform, context: OperatorContext): IOperator {
  const port = RemoteGrpcPort.fromBinary(transform.spec!.payload);
  const coder: Coder<WindowedValue<unknown>> = context.pipelineContext.getCoder(port.coderId);
  let channel: IDataChannel;
  let buffer = new Writer();

  function flush(): Promise<void> {
    const bytes = buffer.finish();
    buffer = new Writer();
    return channel.sendData(bytes);
  }

  return {
    transformId,
    async startBundle() {
      channel = context.getDataChannel(port.apiServiceDescriptor!.url).getSendChannel(context.getBundleId(), transformId);
    },
    process(element) {
      coder.encode(element, buffer, Context.needsDelimiters);
      return buffer.len > MESSAGE_BYTES ? flush() : NonPromise;
    },
    async finishBundle() {
      await flush();
      channel.close();
    },
  };
}

registerOperatorConstructor("beam:runner:sink:v1", sink);
