//! Options that shape how the target is run.

use super::*;

#[test]
fn e_also_names_the_saved_inputs() {
    let instance = finish(&campaign("program.c", "-e png").until_crash());
    let found = [&instance.queue()[1..], &instance.crashes()].concat();
    assert!(names(found).iter().all(|name| name.ends_with(".png")));
}

#[test]
fn m_limits_the_address_space() {
    assert_eq!(
        facts(witness("-m 1G --no-accel"))["memory"],
        (1 << 30).to_string()
    );
    // The accelerator's own memory is not the target's.
    let megabytes = facts(witness("-m 1G"))["memory"].parse::<u64>().unwrap() >> 20;
    assert!((1024..1100).contains(&megabytes), "{megabytes}");
    assert_eq!(facts(witness("-m none"))["memory"], "-1");
}

#[test]
fn b_binds_the_target_to_that_core() {
    let cores = allowed_cores();
    let last = cores.last().unwrap().to_string();
    let bound = facts(witness(&format!("-b {last}")));
    assert_eq!((&*bound["cores"], &bound["core"]), ("1", &last));
    assert_eq!(
        facts(witness("").env("AFL_NO_AFFINITY", "1"))["cores"],
        cores.len().to_string()
    );
    witness("-b 99999")
        .run()
        .expect_code(1)
        .expect_text("99999");
}

#[test]
fn variables_reach_the_targets_environment() {
    let campaign = witness("")
        .env("AFL_TARGET_ENV", "ONE=1 TWO='two words'")
        .env("AFL_PRELOAD", "libm.so.6");
    let seen = facts(campaign);
    assert_eq!((&*seen["ONE"], &*seen["TWO"]), ("1", "two words"));
    assert!(seen["LD_PRELOAD"].contains("libm.so.6"));
}

#[test]
fn only_allow_cores_leaves_room_for_a_core_dump() {
    let usual = &facts(witness(""))["core_size"];
    assert!(["0", "1"].contains(&&**usual));
    assert_ne!(
        &facts(witness("").env("AFL_ALLOW_CORES", ""))["core_size"],
        usual
    );
}

#[test]
fn n_and_no_forksrv_and_dumb_forksrv_decide_who_forks() {
    let forks_itself = |campaign| {
        facts(campaign)
            .get("parent")
            .is_some_and(|it| it.ends_with("/witness"))
    };
    assert!(forks_itself(witness("")));
    assert!(!forks_itself(witness("").env("AFL_NO_FORKSRV", "1")));
    assert!(!forks_itself(witness("-n")));
    assert!(forks_itself(witness("-n").env("AFL_DUMB_FORKSRV", "1")));
}

#[test]
fn persistent_and_defer_forksrv_stand_in_for_the_signatures() {
    let seen = facts(witness("").env("AFL_PERSISTENT", "1"));
    assert_eq!(seen["__AFL_PERSISTENT"], "1");
    let campaign = campaign("persistent.c", "")
        .env("AFL_SKIP_BIN_CHECK", "1")
        .until_crash();
    let instance = finish(
        &campaign
            .env("AFL_PERSISTENT", "1")
            .env("AFL_DEFER_FORKSRV", "1"),
    );
    let stats = instance.stats();
    assert!(
        ["persistent", "deferred"]
            .iter()
            .all(|mode| stats.text("target_mode").contains(mode))
    );
}

#[test]
fn the_forkserver_gets_its_mark_and_its_kill_signal() {
    // Unlike 4.40c's runtime, this one leaves the mark for its children to see.
    let campaign = Campaign::new(build("options/witness.c", Toolchain::Afl404))
        .env("AFL_PRELOAD_DISCRIMINATE_FORKSERVER_PARENT", "1")
        .env("AFL_FORK_SERVER_KILL_SIGNAL", "SIGUSR2");
    assert_eq!(facts(campaign.clone())["AFL_FORKSERVER_PARENT"], "1");
    assert!(campaign.scratch.path("got-sigusr2").exists());
}

#[test]
fn only_debug_child_shows_the_targets_output() {
    witness("-E 20")
        .env("AFL_DEBUG_CHILD", "1")
        .run()
        .expect_success()
        .expect_text("the witness speaks");
    assert!(
        !witness("-E 20")
            .run()
            .expect_success()
            .text()
            .contains("the witness speaks")
    );
}

#[test]
fn no_forkserver_and_no_accel_still_find_the_crash() {
    for campaign in [
        campaign("program.c", "").env("AFL_NO_FORKSRV", "1"),
        campaign("program.c", "").env("RFUZZ_NO_ACCEL", "1"),
        campaign("persistent.c", "--no-accel"),
    ] {
        let status = last_status(campaign.clone().seed("near", "Fa").until_crash());
        assert_eq!(status["target"]["accelerator"], "off");
        campaign.expect_crashes_replay();
    }
}

#[test]
fn w_catches_what_only_the_sanitizer_build_sees() {
    let sanitized = Build::new("overflow.c", Toolchain::Afl440).asan().finish();
    for trigger in ["simplify_trace", "unique_trace", "coverage_increase"] {
        let campaign = campaign("sound.c", "-w")
            .flags([&sanitized])
            .seed("near", "Fa");
        let instance = finish(
            &campaign
                .clone()
                .env("AFL_SAN_ABSTRACTION", trigger)
                .until_crash(),
        );

        assert!(
            Campaign::new(&sanitized)
                .replay(&instance.crashes()[0])
                .crashed()
        );
    }
}

#[test]
fn qemu_custom_bin_runs_the_command_without_a_helper() {
    let campaign = witness("-Q")
        .env("AFL_QEMU_CUSTOM_BIN", "1")
        .env("AFL_SKIP_BIN_CHECK", "1");
    assert!(facts(campaign)["parent"].ends_with("/witness"));
}
