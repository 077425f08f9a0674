"""The benchmarks, which `scripts/duel` runs."""
