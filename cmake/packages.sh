# shellcheck shell=bash
# The system packages that the build needs, and how ./run and .ci/run install them.

# shellcheck disable=SC2034
build_packages=(
  g++ cmake ninja-build ccache mold pkg-config python3
  nlohmann-json3-dev libyaml-cpp-dev libhwy-dev libcli11-dev
  zlib1g-dev libpng-dev libdeflate-dev liblz4-dev libzstd-dev libhdf5-dev libopenmpi-dev openmpi-bin
  libgtest-dev libgmock-dev librapidcheck-dev libbenchmark-dev
  dataset-fashion-mnist
)

say() { echo "run: $*" >&2; }

die() {
  say "$@"
  exit 1
}

# Installs those of the named Debian packages that are missing.
install_packages() {
  if ! command -v apt-get >/dev/null; then
    [[ -e ${root:?}/build/build.ninja ]] ||
      say "There is no apt here. Install your system's equivalents of: $*"
    return
  fi
  local installed package missing=() as_root=()
  installed=$(dpkg-query -W -f '${db:Status-Status} ${Package}\n' "$@" 2>/dev/null || true)
  for package; do
    [[ $installed$'\n' == *"installed $package"$'\n'* &&
      $installed$'\n' != *"-installed $package"$'\n'* ]] || missing+=("$package")
  done
  [[ ${#missing[@]} -gt 0 ]] || return 0
  if [[ $EUID -ne 0 ]]; then
    command -v sudo >/dev/null || die "as root, run: apt-get install ${missing[*]}"
    as_root=(sudo)
  fi
  say "Installing with apt-get: ${missing[*]}"
  "${as_root[@]}" apt-get update -q >&2 || say "apt-get update failed; trying the lists it has"
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install -qy --no-install-recommends "${missing[@]}" >&2
}
