#!/bin/sh
# Stands in for systemctl, with one unit: a qos-manager whose files are in $QOS_RUNTIME_DIR.
set -eu
unit=$QOS_RUNTIME_DIR/unit
config=$QOS_RUNTIME_DIR/etc/manager.toml

stop() {
    kill "$(cat "$unit.pid")"
    rm "$unit.pid"
    while qos status >/dev/null 2>&1; do sleep 0.05; done
}

case $1 in
show) echo "{ path=qos-manager ; argv[]=qos-manager --config $config ; pid=0 }" ;;
is-active) test -e "$unit.pid" ;;
is-enabled) test -e "$unit.enabled" ;;
enable) touch "$unit.enabled" ;;
disable)
    rm "$unit.enabled"
    if [ "$2" = --now ]; then stop; fi
    ;;
reload) kill -HUP "$(cat "$unit.pid")" ;;
start)
    # The test runs the manager, so that it ends with the test.
    touch "$unit.wanted"
    until [ -e "$unit.pid" ]; do sleep 0.05; done
    ;;
*) exit 1 ;;
esac
