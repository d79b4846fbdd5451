# shellcheck shell=bash
# Installing tools. Source it from the top of the checkout.

# need COMMAND:PACKAGE...: installs the package of each command that is missing.
need() {
    local pair missing=()
    for pair in "$@"; do
        command -v "${pair%%:*}" >/dev/null || missing+=("${pair#*:}")
    done
    [[ ${#missing[@]} == 0 ]] || install_packages "${missing[@]}"
}

install_packages() {
    local sudo=()
    [[ $(id -u) == 0 ]] || sudo=(sudo)
    "${sudo[@]}" apt-get update -qq
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "$@"
}

# Puts a Python with gRPC and the linters first on PATH.
need_python() {
    local venv=$PWD/target/python
    if [[ ! -e $venv/ready ]]; then
        python3 -c 'import ensurepip' 2>/dev/null || install_packages python3-venv
        python3 -m venv "$venv"
        # The linters are held to a release, since a new one finds new things in unchanged code.
        "$venv/bin/pip" install --quiet grpcio-tools grpcio-health-checking grpcio-reflection \
            'mypy~=2.5.0' 'mypy-protobuf~=5.1.0' 'ruff~=0.17.8' 'types-grpcio~=1.85.0' 'types-protobuf~=7.37.0'
        touch "$venv/ready"
    fi
    PATH=$venv/bin:$PATH
}

# need_cargo_tool NAME VERSION: puts that release of a cargo subcommand first on PATH. It is kept
# in the user's cache, where every checkout finds it.
need_cargo_tool() {
    local name=$1 version=$2
    local cache=${XDG_CACHE_HOME:-$HOME/.cache}/qos-tools
    local root=$cache/$name-$version
    if [[ ! -x $root/bin/$name ]]; then
        need cc:gcc
        # Optimising these takes far longer than they ever run, and some ask for it even in a debug
        # build.
        CARGO_PROFILE_DEV_DEBUG=false CARGO_INCREMENTAL=0 cargo install --debug --locked \
            --config 'profile.dev.package."*".opt-level=0' \
            --target-dir "$cache/build" --root "$root" "$name@$version"
    fi
    PATH=$root/bin:$PATH
}

# Makes cargo run what it builds as root: labs load eBPF programs and act as other users.
run_as_root() {
    if [[ $(id -u) != 0 ]]; then
        local host
        host=$(rustc -vV | sed -n 's/^host: //p' | tr 'a-z-' 'A-Z_')
        export "CARGO_TARGET_${host}_RUNNER=sudo -E env PATH=$PATH"
    fi
}
