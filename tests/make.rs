//! The Makefile's targets and their scripts, on the binary under test in place of a release build.

mod common;

use std::fs;
use std::path::Path;

use common::*;

/// Runs `make TARGET`, installing and building under `scratch`.
fn make(target: &str, scratch: &Scratch) -> Finished {
    let setting = |name, folder| format!("{name}={}", scratch.path(folder).display());
    let mut make = command("make");
    make.current_dir(env!("CARGO_MANIFEST_DIR"))
        .env_remove("MAKEFLAGS");
    make.args([
        setting("PREFIX", "prefix"),
        setting("CARGO_TARGET_DIR", "target"),
    ]);
    run(make.arg(format!("RFUZZ={RFUZZ}")).arg(target))
}

fn all_but_folders(folder: &Path) -> String {
    run(command("find").arg(folder).args(["!", "-type", "d"])).stdout
}

#[test]
fn the_demo_prints_a_command_that_replays_its_crash() {
    let scratch = Scratch::on_disk();
    let demo = make("demo", &scratch).expect_success();
    let (_, advice) = demo.stdout.split_once("To replay it:").unwrap();
    let replay = advice.trim_start().lines().next().unwrap();
    run(command("bash").arg("-c").arg(format!("{replay}; exit $?")))
        .expect_code(128 + libc::SIGSEGV);
}

#[test]
fn uninstall_removes_all_that_install_made() {
    let scratch = Scratch::on_disk();
    make("install-afl-links", &scratch).expect_success();
    let prefix = scratch.path("prefix");
    run(&mut command(prefix.join("bin/afl-fuzz"))).expect_text("afl-fuzz++");
    for file in [
        "man/man1/rfuzz.1",
        "bash-completion/completions/rfuzz",
        "zsh/site-functions/_rfuzz",
        "fish/vendor_completions.d/rfuzz.fish",
    ] {
        let text = fs::read_to_string(prefix.join("share").join(file)).unwrap();
        assert!(text.contains("triage"), "{file}");
    }
    make("uninstall", &scratch).expect_success();
    assert_eq!(all_but_folders(&prefix), "");
}

#[test]
fn an_installed_afl_fuzz_is_neither_replaced_nor_removed() {
    let scratch = Scratch::on_disk();
    let theirs = scratch.write("prefix/bin/afl-fuzz", "the real one");
    make("install-afl-links", &scratch)
        .expect_code(2)
        .expect_text("another program");
    make("uninstall", &scratch).expect_success();
    assert_eq!(fs::read(theirs).unwrap(), b"the real one");
}

#[test]
fn the_lint_refuses_modules_that_import_each_other() {
    let scratch = Scratch::new();
    scratch.write("main.rs", "mod a; mod b;");
    scratch.write("a/mod.rs", "mod inner; pub use inner::A;");
    scratch.write("a/inner.rs", "use crate::{b::B, log}; pub struct A(B);");
    let check = |b: &str| {
        scratch.write("b.rs", b);
        let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("scripts/import_cycles.py");
        run(command(script).arg(scratch.root()))
    };
    check("// use crate::a::A;\npub struct B;").expect_success();
    check("pub struct B(Box<super::a::A>);")
        .expect_code(1)
        .expect_text("import each other");
}
