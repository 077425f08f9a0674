#!/usr/bin/env bash
# Usage: demo.sh RFUZZ FOLDER. Builds testbins/demo.c in FOLDER and fuzzes it to its planted crash.
set -euo pipefail
shopt -s nullglob
rfuzz=$1
folder=$2

show() {
  echo "\$ $*"
  "$@"
}

has_crash() {
  crashes=("$folder"/out/default/crashes/id*)
  ((${#crashes[@]} > 0))
}

rm -rf "$folder/out"
mkdir -p "$folder/seeds"
printf 'DEMOT\005helloS\006@width' >"$folder/seeds/hello"
show "$rfuzz" cc -O2 -fsanitize=fuzzer "$(dirname "$0")/../testbins/demo.c" -o "$folder/demo"

# The crash usually comes too soon to look at the screen, so the run does not stop for it.
show "$rfuzz" -i "$folder/seeds" -o "$folder/out" -V 10 -- "$folder/demo"
if ! has_crash; then
  AFL_BENCH_UNTIL_CRASH=1 show "$rfuzz" -i - -o "$folder/out" -V 50 -- "$folder/demo"
fi
if ! has_crash; then
  echo "error: the run ended before it found the planted crash" >&2
  exit 1
fi

cat <<END

rfuzz found the planted crash. To replay it:

  $folder/demo ${crashes[0]@Q}

To see where it is in the source:

  $rfuzz triage $folder/out
END
