//! Targets whose debug information or sources are missing, moved or damaged.

use super::*;

#[test]
fn without_debug_information_functions_are_reported() {
    let (scratch, target) = (corpus(&["a"]), parser(Toolchain::Afl404, &["-O2"]));
    let bare = scratch.path("bare");
    run(command("objcopy")
        .arg("--strip-debug")
        .args([&target, &bare]))
    .expect_success();
    let measured = Measured::of(&bare, &["@@"], &["a"]);
    assert!(
        measured.stderr.contains("build it with -g"),
        "{}",
        measured.stderr
    );
    assert_eq!(measured.function("main")["inputs"], 1);
    assert_eq!(measured.function("decode_body")["inputs"], 0);
    assert!(!measured.json["functions"].to_string().contains("afl"));
    assert_eq!(measured.list("blockers")[0]["function"], "parse");
    in_terminal(&scratch, &bare, &[]).expect_text("bytes  decode_body\n");
}

#[test]
fn a_stripped_target_is_refused_unless_its_debug_file_is_beside_it() {
    let (scratch, target) = (corpus(&["a"]), parser(Toolchain::Afl404, &["-O2"]));
    let objcopy = |flag: &str, from: &Path, to: &str| {
        run(command("objcopy")
            .current_dir(scratch.root())
            .arg(flag)
            .arg(from)
            .arg(to))
        .expect_success();
        scratch.path(to)
    };
    let stripped = objcopy("--strip-all", &target, "stripped");
    in_terminal(&scratch, &stripped, &[])
        .expect_code(1)
        .expect_text("is stripped")
        .expect_text("try: ");
    objcopy("--only-keep-debug", &target, "debug");
    let linked = objcopy("--add-gnu-debuglink=debug", &stripped, "linked");
    Measured::of(&linked, &["@@"], &["a"]).expect_counts(PARSER, &[("inlined", 1), ("body", 0)]);
}

#[test]
fn damaged_debug_information_is_reported_and_survived() {
    let (scratch, target) = (corpus(&["a"]), parser(Toolchain::Afl404, &["-O2"]));
    let noise = scratch.write("noise", [0x5a; 300]);
    for section in [".debug_info", ".debug_line", ".debug_abbrev"] {
        let damaged = scratch.path(section);
        let flag = format!("--update-section={section}={}", noise.display());
        run(command("objcopy").arg(flag).args([&target, &damaged])).expect_success();
        let finished = in_terminal(&scratch, &damaged, &[]).expect_success();
        finished
            .expect_text("cannot be read")
            .expect_text("decode_body");
    }
}

#[test]
fn moved_sources_are_found_by_a_path_map_and_files_can_be_left_out() {
    let folder = testbin("coverage");
    let moved = format!("-fdebug-prefix-map={}=/gone", folder.display());
    let (scratch, target) = (corpus(&["a"]), parser(Toolchain::Afl404, &[&moved]));
    let lost = in_terminal(&scratch, &target, &[]).expect_success();
    let lost = lost
        .expect_text("/gone/parser.c cannot be read")
        .expect_text("--path-map");
    assert!(!lost.stdout.contains("if (magic"));
    let found = in_terminal(
        &scratch,
        &target,
        &["--path-map", &format!("/gone={}", folder.display())],
    );
    assert!(
        !found
            .expect_text("if (magic")
            .stderr
            .contains("cannot be read")
    );
    in_terminal(&scratch, &target, &["--exclude", "parser.c"]).expect_text("0 of 0 functions");
}

#[test]
fn functions_have_their_whole_names_in_dwarf_3() {
    let build = Build::new("coverage/throws.cc", Toolchain::RfuzzGcc);
    let measured = Measured::of(&build.flags(["-O2", "-gdwarf-3"]).finish(), &[], &["a"]);
    let functions = measured.json["functions"].to_string();
    assert!(functions.contains("codec::check<int"), "{functions}");
}
