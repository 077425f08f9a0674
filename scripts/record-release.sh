#!/usr/bin/env bash
# Records what a released binary stores and prints, for tests/released.rs to hold later ones to.
# Usage: record-release.sh RFUZZ FOLDER
set -euo pipefail

rfuzz=$(realpath "$1")
folder=$(realpath -m "$2")
sources=$(realpath "$(dirname "$0")/../testbins/released")
# The tests replace this path in their copy.
work=/tmp/rfuzz-release
mkdir "$folder" "$work"
trap 'rm -r "$work"' EXIT
cd "$work"

cc -g -O1 "-ffile-prefix-map=$sources=$work" "$sources/target.c" -o target
cp "$rfuzz" rfuzz
run() { env -i PATH="$work:/usr/bin:/bin" AFL_NO_AFFINITY=1 AFL_HANG_TMOUT=200 rfuzz "$@"; }
mkdir seeds bucket
printf 'seed' >seeds/seed

run -i seeds -o out -S peer -s 2 -E 300 -t 100 -- ./target >/dev/null
run -i seeds -o out -M main -s 1 -V 8 -t 100 --json \
  --sync-url "file://$work/bucket" --sync-host old-host -- ./target >"$folder/fuzz.jsonl"
cp -r out bucket "$folder"
run status out --json >"$folder/status.json"
run status "file://$work/bucket" --json >"$folder/bucket-status.json"
run triage out --json >"$folder/triage.json"

for command in "" triage status report coverage showmap cmin tmin check-accel; do
  { run $command --help || true; } 2>&1 | grep -oE '^ +(-\w, )?--?[[:alnum:]_-]+' |
    grep -oE -- '--?[[:alnum:]_-]+' | sed "s/^/${command:-fuzz} /"
done >"$folder/flags.txt"
{ run -hh || true; } 2>&1 | grep -E '^  (AFL|RFUZZ)_' | grep -oE '\w+' >"$folder/variables.txt"
