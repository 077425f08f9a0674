#!/usr/bin/env bash
# Installs what the tests, the linters and the benchmarks need and this machine lacks.
# Any arguments are further Debian packages. With --bench first, it adds what building the
# benchmark's real programs takes, which the tests can do without.
set -euo pipefail

if [[ ${1:-} == --bench ]]; then
  set -- automake bison bzip2 dpkg-dev flex libbz2-dev linux-perf tcl "${@:2}"
fi

packages=(
  # The peer, and the compilers that build targets.
  afl++ afl++-doc clang libclang-rt-14-dev lld-14 llvm-14 g++ gcc-multilib musl-tools
  # Build systems that `rfuzz cc` is tried under.
  autoconf ccache cmake
  # What AFL++'s scripts call.
  bc gawk gnuplot-nox psmisc
  # What the tests watch rfuzz with.
  mount tmux util-linux
  # Reads what `rfuzz coverage --lcov` writes.
  lcov
  clang-format clang-tidy shellcheck python3-dev python3-venv
  # The libraries that the benchmarks fuzz.
  duktape-dev libstb-dev nlohmann-json3-dev
  "$@"
)
python_packages=(
  mypy==2.5.0 ruff==0.17.8 python-afl==0.7.3
  # unicorn needs the pkg_resources of an older setuptools.
  unicornafl==2.1.0 unicorn==2.0.1.post1 setuptools==65.5.0
)

data=${XDG_DATA_HOME:-$HOME/.local/share}
venv=$data/rfuzz-dev/venv
PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin

# Each step is a command line, so that what is announced is what is run.
steps=()

missing=()
for package in "${packages[@]}"; do
  status=$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null || true)
  [[ $status == installed* ]] || missing+=("$package")
done
if ((${#missing[@]})); then
  if ! command -v apt-get >/dev/null; then
    echo "error: the tests are written for Debian 12, and need its packages: ${missing[*]}" >&2
    exit 1
  fi
  apt="env DEBIAN_FRONTEND=noninteractive apt-get -qq"
  ((EUID == 0)) || apt="sudo $apt"
  steps+=("$apt update" "$apt install -y --no-install-recommends ${missing[*]}")
fi

cargo fmt --version &>/dev/null || steps+=("rustup component add rustfmt")
cargo clippy --version &>/dev/null || steps+=("rustup component add clippy")

# cargo-afl builds AFL++ 4.40c as it is installed, once for each version of rustc.
rustc_version=$(rustc --version | cut -d ' ' -f 2)
if ! command -v cargo-afl >/dev/null ||
  ! compgen -G "$data/afl.rs/rustc-$rustc_version-*/afl.rs-0.18.2/afl/bin/afl-fuzz" >/dev/null; then
  steps+=("cargo install cargo-afl --version 0.18.2 --locked --force")
fi

command -v s3s-fs >/dev/null ||
  steps+=("cargo install s3s-fs --version 0.14.0 --features binary --locked --debug")

frozen=$("$venv/bin/pip" freeze --all 2>/dev/null || true)
for package in "${python_packages[@]}"; do
  if ! grep -qixF "$package" <<<"$frozen"; then
    steps+=("python3 -m venv ${venv@Q}" "${venv@Q}/bin/pip install -q ${python_packages[*]}")
    break
  fi
done

((${#steps[@]})) || exit 0
echo "Some tools are missing. These commands will now install them:"
printf '  %s\n' "${steps[@]}"
for step in "${steps[@]}"; do
  eval "$step"
done
