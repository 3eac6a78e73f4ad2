// Makes one call, and prints its messages and status. Usage: grpc_web.cjs PORT text|binary METHOD KEY

globalThis.XMLHttpRequest = require("xhr2");
const { GrpcWebClientBase, MethodDescriptor, MethodType } = require("grpc-web");
const { StringValue } = require("google-protobuf/google/protobuf/wrappers_pb");

const [port, format, name, key] = process.argv.slice(2);
const path = `/test.Echo/${name}`;
const method = new MethodDescriptor(
  path,
  MethodType.SERVER_STREAMING,
  StringValue,
  StringValue,
  (message) => message.serializeBinary(),
  StringValue.deserializeBinary,
);
const request = new StringValue().setValue("hello");
const report = (code, text) => console.log(`status ${code} ${text}`);

new GrpcWebClientBase({ format })
  .serverStreaming(`http://127.0.0.1:${port}${path}`, request, { ApiKey: key }, method)
  .on("data", (message) => console.log(message.getValue()))
  .on("status", (status) => report(status.code, status.details))
  .on("error", (error) => report(error.code, error.message));
