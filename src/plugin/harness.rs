//! A libFuzzer harness's own mutator.
