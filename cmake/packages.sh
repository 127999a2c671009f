# shellcheck shell=bash disable=SC2034
# The system packages that the build needs, and how ./run and .ci/run install them.

build_packages=(
  g++ cmake ninja-build pkg-config
  nlohmann-json3-dev libyaml-dev libhwy-dev libcli11-dev
  zlib1g-dev libpng-dev libdeflate-dev liblz4-dev libzstd-dev
)
test_packages=(python3 libgtest-dev libgmock-dev librapidcheck-dev iproute2)
# Without these, a build is slower or lacks a feature.
optional_packages=(
  ccache mold libhdf5-dev libblosc-dev liblzf-dev libopenmpi-dev openmpi-bin libbenchmark-dev
  libjpeg-dev libsndfile1-dev dataset-fashion-mnist
)

say() { echo "run: $*" >&2; }

die() {
  say "$@"
  exit 1
}

# Prints those of the named Debian packages that are missing. A program may come from anywhere.
missing_packages() {
  command -v apt-get >/dev/null || return 0
  local installed package
  installed=$(dpkg-query -W -f '${db:Status-Status} ${Package}\n' "$@" 2>/dev/null || true)
  for package; do
    if ! grep -qxF "installed $package" <<<"$installed" && ! command -v "${package%-build}" >/dev/null; then
      echo "$package"
    fi
  done
}

# apt_install SUDO_FLAG PACKAGE...
apt_install() {
  local as_root=()
  if [[ $(id -u) -ne 0 ]]; then
    as_root=(sudo "$1")
    "${as_root[@]}" true 2>/dev/null || return
  fi
  say "Installing with apt-get: ${*:2}"
  "${as_root[@]}" apt-get update -q >&2 || say "apt-get update failed; trying the lists it has"
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install -qy --no-install-recommends "${@:2}" >&2
}

# Installs those of the named packages that are missing, or fails.
install_packages() {
  if ! command -v apt-get >/dev/null && [[ ! -e ${root:?}/build/build.ninja ]]; then
    say "There is no apt here. Install your system's equivalents of: $*"
  fi
  local missing
  mapfile -t missing < <(missing_packages "$@")
  [[ ${#missing[@]} -eq 0 ]] || apt_install -- "${missing[@]}" ||
    die "as root, run: apt-get install ${missing[*]}"
}

# The same, but it asks for no password, and goes on without what it cannot install.
try_packages() {
  local missing
  mapfile -t missing < <(missing_packages "$@")
  [[ ${#missing[@]} -eq 0 ]] || apt_install --non-interactive "${missing[@]}" ||
    say "Going on without optional packages. To add them, run as root: apt-get install ${missing[*]}"
}
