#!/usr/bin/env bash
# Runs every test program, several at once. `cargo test` runs one at a time, which leaves the
# cores idle while its last tests wait for their targets.
set -euo pipefail
shopt -s nullglob
cd "$(dirname "$0")/.."

cargo=${CARGO:-cargo}
at_once=3
# Its targets yield the core at every step, so beside a busy process they take ten times as long.
alone=accel_threads

# Prints a program's output in one piece, when it ends.
run_program() {
  local output status=0
  output=$("$cargo" test --locked "$@" 2>&1) || status=1
  printf '%s\n' "$output"
  ((status == 0)) || summarize_failure "$*" "$output" >>"$failures"
}

# A long log is often cut in the middle, so each failure's message is repeated at the end.
summarize_failure() {
  echo "failed: cargo test $1"
  grep --no-group-separator -A 8 'panicked at' <<<"$2" | cut -c 1-300 | sed 's/^/  /'
}

list_programs() {
  local path name
  for path in tests/*/main.rs tests/*.rs; do
    name=$(basename "${path%/main.rs}" .rs)
    [[ $name == "$alone" ]] || echo "--test $name"
  done
  echo "--bins"
}

"$cargo" test --locked --no-run
failures=$(mktemp)
trap 'rm -f "$failures"' EXIT
export cargo failures
export -f run_program summarize_failure
list_programs | xargs -L 1 -P "$at_once" bash -c 'run_program "$@"' _
run_program --test "$alone"

if [[ -s $failures ]]; then
  cat "$failures" >&2
  exit 1
fi
