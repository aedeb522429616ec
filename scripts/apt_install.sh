#!/bin/sh
# Install Debian packages if that can be done without asking for a password. Otherwise say what to run.
set -eu

if command -v apt-get >/dev/null && [ "$(id -u)" -eq 0 ]; then
    as_root=""
elif command -v apt-get >/dev/null && sudo -n true 2>/dev/null; then
    as_root="sudo -n"
else
    echo "Cannot install packages here. On Debian or Ubuntu, run: sudo apt-get install $*" >&2
    exit 1
fi
echo "Installing with apt-get: $*" >&2
$as_root apt-get -qq update
$as_root env DEBIAN_FRONTEND=noninteractive \
    apt-get -qq -o DPkg::Lock::Timeout=120 install --yes --no-install-recommends "$@" >/dev/null
