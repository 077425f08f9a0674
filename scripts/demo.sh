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

rm -rf "$folder/out"
mkdir -p "$folder/seeds"
printf 'DEMOT\005helloS\006@width' >"$folder/seeds/hello"
show "$rfuzz" cc -O2 -fsanitize=fuzzer "$(dirname "$0")/../testbins/demo.c" -o "$folder/demo"

# The crash comes too soon to look at the screen, so the run goes on for a while.
show "$rfuzz" -i "$folder/seeds" -o "$folder/out" -V 10 -- "$folder/demo"
crashes=("$folder"/out/default/crashes/id*)
if ((${#crashes[@]} == 0)); then
  echo "error: the run ended before it found the planted crash" >&2
  exit 1
fi

cat <<END

rfuzz found the planted crash. To replay it:

  $folder/demo ${crashes[0]@Q}

To see where it is in the source:

  $rfuzz triage $folder/out
END
