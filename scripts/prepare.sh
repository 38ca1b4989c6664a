# Sourced by the other scripts. Enters the project, installs what the build lacks, and sets
# `features` to the cargo flags that this machine can build with.
cd "$(dirname "${BASH_SOURCE[0]}")/.."

install_packages() {
  local sudo=()
  command -v apt-get >/dev/null || return 1
  [ "$(id -u)" = 0 ] || sudo=(sudo)
  echo "installing $*" >&2
  "${sudo[@]}" apt-get update -qq >&2 && "${sudo[@]}" apt-get install -y -qq "$@" >&2
}

features=()
if ! { command -v cc && pkg-config --exists hwloc libudev; } >/dev/null 2>&1 &&
  ! install_packages build-essential pkg-config libhwloc-dev libudev-dev; then
  echo "cannot install hwloc's headers; building without hwloc, with the topology from sysfs" >&2
  features=(--no-default-features)
fi
