"""Prints the health and the services of the gRPC server on a Unix socket."""

import sys

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

channel = grpc.insecure_channel(f"unix:{sys.argv[1]}")
print(health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest()))
print(*ProtoReflectionDescriptorDatabase(channel).get_services())
