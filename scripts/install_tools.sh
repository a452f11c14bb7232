#!/bin/sh
# Installs whichever of the named tools are missing: from apt where there is apt; elsewhere it says what to install.
# Usage: install_tools.sh [venv] [cc] [cortex-m] [clang] [git] [cmake]
set -eu

python=${PYTHON:-python3}
missing=

have() { command -v "$1" >/dev/null 2>&1; }
need() { missing="$missing $*"; }

# GCC echoes the bare name of a library that it cannot find.
have_newlib() { have arm-none-eabi-gcc && [ -f "$(arm-none-eabi-gcc -print-file-name=libc_nano.a)" ]; }

for tool in "$@"; do
    case $tool in
    venv) "$python" -c 'import ensurepip, venv' 2>/dev/null || need python3 python3-venv ;;
    cc) echo '#include <stdio.h>' | cc -E - >/dev/null 2>&1 || need gcc libc6-dev ;;
    cortex-m)
        have arm-none-eabi-gcc || need gcc-arm-none-eabi
        have_newlib || need libnewlib-arm-none-eabi
        have qemu-system-arm || need qemu-system-arm
        ;;
    clang) have clang-19 || have clang || need clang-19 ;;
    cmake) { have cmake && have c++; } || need cmake g++ ;;
    git) have git || need git ;;
    *) echo "install_tools.sh: unknown tool $tool" >&2 && exit 2 ;;
    esac
done
[ -n "$missing" ] || exit 0

if ! have apt-get; then
    echo "Install these with your package manager (the names are Debian's), then run make again:$missing" >&2
    exit 1
fi

sudo=
if [ "$(id -u)" -ne 0 ]; then
    if ! have sudo; then
        echo "As root, run this, then run make again: apt-get install$missing" >&2
        exit 1
    fi
    sudo=sudo
fi

echo "Installing from apt:$missing"
# One unreachable source need not stop the install, which fails by itself if it must.
$sudo apt-get update || true
apt-cache show clang-19 2>/dev/null | grep -q '^Package:' || missing=$(echo "$missing" | sed 's/clang-19/clang/')
# shellcheck disable=SC2086  # a list of words
$sudo env DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends $missing
