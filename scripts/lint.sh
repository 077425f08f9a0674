#!/usr/bin/env bash
# Runs every linter, or those named (rust, c, python, shell), and fails if any finds fault.
set -uo pipefail
shopt -s globstar nullglob
cd "$(dirname "$0")/.." || exit

venv=${XDG_DATA_HOME:-$HOME/.local/share}/rfuzz-dev/venv
failed=()

check() {
  echo "lint: $1 ${2:-}"
  "$@" || failed+=("$1 ${2:-}")
}

# Those in testbins/, less what a build has left there.
test_sources() {
  find testbins -name target -prune -o -regextype egrep -regex ".*\.($1)" -print
}

lint_rust() {
  check cargo fmt --check
  mapfile -t sources < <(test_sources rs)
  check rustfmt --check --edition 2024 "${sources[@]}"
  check scripts/import_cycles.py
  check cargo clippy --locked --all-targets -- -D warnings
  check scripts/fuzz_parsers.py --check
}

lint_c() {
  mapfile -t sources < <(test_sources 'c|cc|h')
  check clang-format --dry-run -Werror afl-rt/**/*.[ch] src/**/*.c "${sources[@]}"
  local folder compiler
  for folder in afl-rt/*/; do
    local flags=("@${folder}compile_flags.txt" -Wall -Wextra -Werror)
    # `make test-aarch64` has the compiler for the rest.
    local parts=("$folder"*.c "$folder"x86_64/*.c)
    # Compiled in earnest, since some warnings come from the optimiser.
    for compiler in gcc clang; do
      check "$compiler" "${flags[@]}" -Wno-unused-command-line-argument -O2 -fPIC -shared "${parts[@]}" -o /dev/null
    done
    check clang-tidy --quiet "${parts[@]}"
  done
}

lint_python() {
  mapfile -t sources < <(test_sources py)
  check "$venv/bin/ruff" check --quiet scripts scripts/duel "${sources[@]}"
  check "$venv/bin/ruff" format --quiet --diff scripts scripts/duel "${sources[@]}"
  check "$venv/bin/mypy" --strict --cache-dir target/mypy scripts/duel scripts/**/*.py
  check scripts/figures.py --check
}

lint_shell() {
  check shellcheck .ci/run scripts/**/*.sh
}

(($#)) || set -- rust c python shell
for language; do
  case $language in
    rust) lint_rust ;;
    c) lint_c ;;
    python) lint_python ;;
    shell) lint_shell ;;
    *) failed+=("no linter for $language") ;;
  esac
done

((${#failed[@]} == 0)) || {
  printf 'failed: %s\n' "${failed[@]}" >&2
  exit 1
}
