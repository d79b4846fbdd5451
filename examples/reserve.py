"""Holds a reservation for UDP to an address and port, through the manager's gRPC socket.

python3 -m grpc_tools.protoc -I proto --python_out=. --grpc_python_out=. proto/qos/v1/*.proto
PYTHONPATH=. python3 examples/reserve.py 192.0.2.9 5004 2000000
"""

import os
import socket
import sys

import grpc
from qos.v1 import common_pb2, manager_pb2, manager_pb2_grpc


def main(address: str, port: int, rate_bps: int) -> int:
    folder = os.environ.get("QOS_RUNTIME_DIR", "/run/qos")
    manager = manager_pb2_grpc.ManagerStub(grpc.insecure_channel(f"unix:{folder}/manager.sock"))
    to = common_pb2.Endpoint(address=address, port=port)
    request = manager_pb2.AddRequest(
        flows=[common_pb2.Flow(protocol=socket.IPPROTO_UDP, destination=to)],
        flowspec=common_pb2.Flowspec(tspec=common_pb2.Tspec(rate_bps=rate_bps)),
    )
    try:
        # The reservation ends with the connection, which this stream keeps open.
        events = manager.Events(manager_pb2.EventsRequest())
        held = manager.Add(request)
        print(f"reserved on {held.interface}, delay bound {held.delay_bound_us} us")
        for event in events:
            print(event.detail)
    except grpc.RpcError as error:
        print(error.details(), file=sys.stderr)
        for item in error.trailing_metadata():
            if item.key == "qos-refusal-bin":
                refusal = common_pb2.Refusal.FromString(item.value)
                if refusal.cause == common_pb2.Refusal.CAUSE_BANDWIDTH:
                    print(f"{refusal.free} bit/s is free", file=sys.stderr)
                return 3
    return 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3])))
