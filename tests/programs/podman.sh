#!/bin/sh
# Stands in for `podman inspect`, which is asked for a container's process.
echo "$CONTAINER_PID"
