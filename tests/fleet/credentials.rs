//! The store's keys are required, checked and kept secret.

use super::*;

#[test]
fn without_keys_it_stops_at_once_and_without_the_flag_it_connects_to_nothing() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let endpoint = format!("http://{}", listener.local_addr().unwrap());
    // Were the refusal ever to fail, the search for a role would lead here as well.
    let campaign = (doors::campaign(&[]).flags(["-E", "40"]))
        .env("NO_PROXY", "127.0.0.1")
        .env("AWS_ENDPOINT_URL", &endpoint)
        .env("AWS_METADATA_ENDPOINT", &endpoint);

    let refused = campaign
        .clone()
        .flags(["--sync-url", URL])
        .run()
        .expect_code(1);
    refused.expect_text("not set: AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY");
    assert!(!campaign.out().exists());

    let campaign = campaign
        .env("AWS_ACCESS_KEY_ID", KEY_ID)
        .env("AWS_SECRET_ACCESS_KEY", SECRET);
    campaign.run().expect_success();
    assert_eq!(listener.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
}

#[test]
fn wrong_keys_and_a_missing_bucket_are_explained() {
    let server = Server::start();
    let campaign = server.enlist(doors::campaign(&[]), "host");
    let wrong_key = campaign.clone().env("AWS_SECRET_ACCESS_KEY", "mistyped");
    let wrong_id = campaign.clone().env("AWS_ACCESS_KEY_ID", "mistyped");
    let no_bucket = campaign.flags(["--sync-url", "s3://absent/doors"]);
    for (campaign, cure) in [
        (wrong_key, "check AWS_SECRET_ACCESS_KEY"),
        (wrong_id, "check the keys"),
        (no_bucket, "create the bucket"),
    ] {
        // An error if the store answers promptly, and else a warning.
        campaign.spawn().wait_for_text(cure);
    }
}

#[test]
fn keys_reach_neither_the_log_nor_the_output_nor_the_target() {
    let server = Server::start();
    let scratch = Scratch::new();
    let hook = format!(
        "env | grep AWS_ > {0}.new; mv {0}.new {0}",
        scratch.path("hook").display()
    );
    let host = server
        .enlist(doors::campaign(&[]), "host")
        .env("AFL_DEBUG", "1");
    let host = host.flags(["-j", "2", "-I", &hook]);
    let mut process = host.spawn();
    process.wait_until("fuzzing", || runs(&host) > 0);
    add_key(&host, CRASHING[0]);
    process.wait_until("the command of -I", || scratch.path("hook").exists());

    let target = doors::target().canonicalize().unwrap();
    let is_target =
        |pid: &_| fs::read_link(format!("/proc/{pid}/exe")).is_ok_and(|exe| exe == target);
    // The last of the first worker's, which has the keys, is its forkserver.
    let worker = Pid::from_raw(host.instance().stats().count("fuzzer_pid") as i32);
    let forkserver = with_descendants(worker)
        .into_iter()
        .rfind(is_target)
        .unwrap();
    let environment = fs::read(format!("/proc/{forkserver}/environ")).unwrap();
    // A failure must not print it: it holds all of the developer's variables.
    let environment = String::from_utf8_lossy(&environment);
    assert!(environment.contains("__AFL_SHM_ID"));
    assert!(!environment.contains("AWS_") && !environment.contains("RFUZZ_WORKER"));

    let log = process.stop(Signal::SIGTERM).expect_success().text();
    assert!(!log.contains(SECRET) && !log.contains(KEY_ID), "{log}");
    let mut search = command("grep");
    search
        .args(["-r", "-e", SECRET, "-e", KEY_ID])
        .arg(host.out())
        .arg(scratch.root());
    run(&mut search).expect_code(1);
}
