#!/bin/sh
# container.sh TRIGGER PROGRAM ARGS...: builds an image of a static program, and prints the process
# id of a container of it on podman's default network. That starts once the file TRIGGER exists.
# Run it in a mount namespace of its own, where all that podman keeps then vanishes.
set -eu
exec 3<"$2"
# Its parent's /run is about to be covered.
cd "$(dirname "$1")"
trigger=$(basename "$1")
shift 2
for folder in /run /var/lib /var/tmp /dev/shm; do
    mount -t tmpfs none $folder
done
mkdir /run/lock /run/image
cat <&3 >/run/image/program
chmod +x /run/image/program
printf '[network]\nnetwork_backend = "netavark"\nnetwork_config_dir = "/run/networks"\n' >/run/podman.conf
printf '[containers]\ndefault_ulimits = []\n' >>/run/podman.conf
export CONTAINERS_CONF=/run/podman.conf
podman="podman --storage-driver vfs --cgroup-manager cgroupfs --events-backend none --runtime crun"
# crun refuses hybrid cgroups, and the container needs none.
mount -t tmpfs none /sys/fs/cgroup
tar -C /run/image -cf /run/image.tar program
$podman import --quiet /run/image.tar localhost/sender
$podman create --name sender --cgroups disabled --timeout 60 localhost/sender /program "$@"
$podman init sender
$podman inspect --format 'pid {{.State.Pid}}' sender
for _ in $(seq 600); do
    [ ! -e "$trigger" ] || break
    sleep 0.1
done
$podman start --attach sender
$podman rm sender
