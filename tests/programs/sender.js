// Sends a million bytes: node sender.js ADDR PORT udp|tcp

const [host, port, protocol] = process.argv.slice(2);

if (protocol === "tcp") {
  const data = Buffer.alloc(1e6).map((_, at) => at % 251);
  require("net").connect(Number(port), host).end(data);
} else {
  const socket = require("dgram").createSocket("udp4");
  let pending = 1000;
  for (let number = 0; number < 1000; number++) {
    const datagram = Buffer.alloc(1000);
    datagram.writeBigUInt64BE(BigInt(number));
    socket.send(datagram, Number(port), host, (error) => {
      if (error) throw error;
      if (--pending === 0) socket.close();
    });
  }
}
