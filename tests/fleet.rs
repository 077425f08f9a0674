//! One campaign on several hosts, through a real S3 server and through a shared directory.

mod common;
mod doors;
mod s3;

use std::io::ErrorKind;
use std::net::TcpListener;
use std::{fs, thread};

use common::*;
use doors::{CRASHING, add_key, has_keys, key};
use nix::sys::signal::Signal;
use nix::unistd::Pid;
use s3::{KEY_ID, Proxy, SECRET, Server, URL, batch, batch_key};
use serde_json::Value;

fn wait_for_keys(process: &mut Process, host: &Campaign, doors: &[u8]) {
    process.wait_until("keys from other hosts", || {
        has_keys(&host.instance(), doors)
    });
}

fn runs(host: &Campaign) -> u64 {
    host.instance()
        .try_stats()
        .map_or(0, |stats| stats.count("execs_done"))
}

fn uploads(host: &Campaign) -> u64 {
    let text = fs::read(host.instance().path("rfuzz_status.json")).unwrap_or_default();
    let status: Value = serde_json::from_slice(&text).unwrap_or_default();
    status["remote"]["uploaded"].as_u64().unwrap_or(0)
}

fn expect_fuzzing_goes_on(process: &mut Process, host: &Campaign) {
    let before = runs(host);
    process.wait_until("more runs", || runs(host) > before + 20);
}

fn copies_of_key(server: &Server, kind: &str, door: u8) -> usize {
    let inputs = server.inputs(kind);
    inputs.iter().filter(|input| **input == key(door)).count()
}

/// For cases that spend their time waiting for the link's next round.
fn concurrently<T: Send>(cases: impl IntoIterator<Item = T>, test: impl Fn(T) + Sync) {
    let test = &test;
    thread::scope(|scope| {
        for case in cases {
            scope.spawn(move || test(case));
        }
    });
}

#[test]
fn three_hosts_converge_on_the_same_coverage() {
    let server = Server::start();
    let hosts =
        [0, 1, 2].map(|door| server.enlist(doors::campaign(&[door]), &format!("host-{door}")));
    let mut processes = hosts.each_ref().map(Campaign::spawn);
    for (process, host) in processes.iter_mut().zip(&hosts) {
        wait_for_keys(process, host, &[0, 1, 2]);
    }
    add_key(&hosts[2], 3);
    for (process, host) in processes.iter_mut().zip(&hosts) {
        wait_for_keys(process, host, &[3]);
    }
    for process in processes {
        process.stop(Signal::SIGTERM).expect_success();
    }

    let edges = hosts.map(|host| host.instance().stats().count("edges_found"));
    assert_eq!(edges, [edges[0]; 3]);
    let copies = [0, 1, 2, 3].map(|door| copies_of_key(&server, "queue", door));
    assert_eq!(copies, [1; 4], "an import was sent back");
}

#[test]
fn fuzzing_outlasts_a_killed_store_and_everything_goes_up_later() {
    let mut server = Server::start();
    let host = server
        .enlist(doors::campaign(&[0]), "host")
        .flags(["--json"]);
    let mut process = host.spawn();
    process.wait_until("the seeds' upload", || {
        copies_of_key(&server, "queue", 0) == 1
    });

    server.kill();
    add_key(&host, 1);
    add_key(&host, CRASHING[0]);
    process.wait_for_text("The store is down");
    process.wait_for_text("\"store_trouble\":\"");
    expect_fuzzing_goes_on(&mut process, &host);

    let published_meanwhile = batch(&key(2));
    server.put(&batch_key(0, &published_meanwhile), &published_meanwhile);
    server.restart();
    process.wait_until("the late uploads", || {
        copies_of_key(&server, "queue", 1) == 1
            && copies_of_key(&server, "crashes", CRASHING[0]) > 0
    });
    wait_for_keys(&mut process, &host, &[2]);
    process.wait_for_text("The store is back");
}

#[test]
fn a_frozen_store_holds_up_neither_fuzzing_nor_the_end_and_a_resume_publishes() {
    let mut server = Server::start();
    let host = server.enlist(doors::campaign(&[0]), "host");
    let mut process = host.clone().flags(["--json"]).spawn();
    // An upload whose answer is cut off is rightly sent again.
    process.wait_until("the seeds' upload to be answered", || {
        let stored = server.inputs("queue");
        stored.contains(&key(0)) && uploads(&host) >= stored.len() as u64
    });

    server.signal(Signal::SIGSTOP);
    process.wait_for_text("slow: waiting");
    add_key(&host, 1);
    wait_for_keys(&mut process, &host, &[1]);
    expect_fuzzing_goes_on(&mut process, &host);
    let stopped = process.stop(Signal::SIGTERM);
    stopped
        .expect_success()
        .expect_text("a resume with -i - publishes them");

    server.kill();
    server.restart();
    host.input("-").flags(["-E", "50"]).run().expect_success();
    assert_eq!(
        [0, 1].map(|door| copies_of_key(&server, "queue", door)),
        [1, 1]
    );
}

#[test]
fn a_killed_host_comes_back_empty_and_catches_up_from_the_bucket_alone() {
    let server = Server::start();
    let host = server.enlist(doors::campaign(&[0]), "host");
    let mut process = host.spawn();
    process.wait_for_text(READY);
    add_key(&host, 1);
    let is_published = |door| copies_of_key(&server, "queue", door) == 1;
    process.wait_until("the uploads", || is_published(0) && is_published(1));
    process.stop(Signal::SIGKILL);

    let reborn = server.enlist(Campaign::unseeded(doors::target()), "host");
    let mut process = reborn.spawn();
    wait_for_keys(&mut process, &reborn, &[0, 1]);
    process.stop(Signal::SIGTERM).expect_success();
    assert!(is_published(0) && is_published(1));
}

#[test]
fn a_stopping_host_flushes_and_status_and_triage_read_the_fleet() {
    let server = Server::start();
    server
        .tool(&["status", URL])
        .expect_code(1)
        .expect_text("there is no campaign");
    let hosts = [("north", CRASHING[0]), ("south", CRASHING[1])].map(|(name, crash)| {
        let host = server.enlist(doors::campaign(&[crash]), name);
        host.clone().flags(["-E", "40"]).run().expect_success();
        host
    });

    server
        .tool(&["status", URL])
        .expect_success()
        .expect_text("north")
        .expect_text("south");
    let status = server.tool(&["status", URL, "--json"]).expect_success();
    let total = hosts.iter().map(runs).sum::<u64>();
    status.expect_text(&format!("{total}"));

    let target = doors::target();
    let triage = server.tool(&["triage", URL, "--json", "--", target.to_str().unwrap()]);
    let triage = triage
        .expect_success()
        .expect_text("trapdoor")
        .expect_text("cliff");
    let report: Value = serde_json::from_str(&triage.stdout).unwrap();
    assert_eq!(report["bugs"].as_array().unwrap().len(), 2, "{triage}");
}

#[test]
fn a_host_with_workers_has_one_link_and_publishes_for_them_all() {
    let server = Server::start();
    let gift = batch(&key(0));
    server.put(&batch_key(0, &gift), &gift);
    let host = server
        .enlist(doors::campaign(&[]), "host")
        .flags(["-j", "3"]);
    let mut process = host.spawn();
    let workers = ["default", "default-2", "default-3"].map(|name| host.instance_named(name));
    process.wait_until("the gift to spread", || {
        workers
            .iter()
            .all(|worker| has_keys(worker, &[0]) && worker.try_stats().is_some())
    });
    let has_link = workers
        .each_ref()
        .map(|worker| worker.path("bucket_state").exists());
    assert_eq!(has_link, [true, false, false]);

    let last_moment =
        "out/default-3/crashes/id:000000,sig:06,src:000000,time:9,execs:9,op:havoc,rep:1";
    host.scratch.write(last_moment, key(CRASHING[0]));
    process.stop(Signal::SIGINT).expect_success();
    assert_eq!(copies_of_key(&server, "crashes", CRASHING[0]), 1);
    assert_eq!(copies_of_key(&server, "queue", 0), 1);

    let total: u64 = workers
        .iter()
        .map(|worker| worker.stats().count("execs_done"))
        .sum();
    server
        .tool(&["status", URL, "--json"])
        .expect_success()
        .expect_text(&total.to_string());
}

#[test]
fn a_listing_of_several_pages_is_read_to_its_end() {
    let server = Server::start();
    // Equal batches are fetched once, which keeps this quick.
    let filler = batch(b"filler");
    for age_s in 1000..3100 {
        server.put(&batch_key(age_s, &filler), &filler);
    }
    for (door, age_s) in [(0, 5000), (1, 1500), (2, 500)] {
        let body = batch(&key(door));
        server.put(&batch_key(age_s, &body), &body);
    }
    let host = server.enlist(doors::campaign(&[]), "host");
    wait_for_keys(&mut host.spawn(), &host, &[0, 1, 2]);
}

#[test]
fn corrupt_and_oversize_objects_and_hostile_names_are_skipped_with_a_warning() {
    let server = Server::start();
    let (good, bad) = (batch(&key(0)), batch(&key(1)));
    server.put(&batch_key(600, &good), &bad);
    server.put(&batch_key(601, &bad[..14]), &bad[..14]);
    let huge = fs::File::create(server.put(&batch_key(602, &bad), b"")).unwrap();
    huge.set_len(1 << 40).unwrap();
    for host in [
        "$(touch pwned)",
        "\u{1b}[2J",
        "new\nline",
        "..%2F..%2Fpwned",
        "a/b",
    ] {
        server.put(&batch_key(603, &bad).replace("elsewhere", host), &bad);
    }
    server.put("v1/hosts/\u{7}", b"");
    server.put(&batch_key(500, &good), &good);

    let host = server.enlist(doors::campaign(&[]), "host");
    let mut process = host.spawn();
    wait_for_keys(&mut process, &host, &[0]);
    let stopped = process.stop(Signal::SIGTERM).expect_success();
    let text = stopped.text();
    for reason in [
        "its checksum",
        "cut short",
        "over the limit",
        "not a name of rfuzz's",
    ] {
        assert!(text.contains(reason), "no {reason:?} in {text}");
    }
    assert_eq!(text.matches("in the store: ").count(), 9, "{text}");
    assert!(
        !text.contains('\u{1b}') && !has_keys(&host.instance(), &[1]),
        "{text}"
    );
    let paths = run(command("find").arg(host.scratch.root())).stdout;
    assert!(
        !paths.contains("pwned") && !paths.contains("elsewhere"),
        "{paths}"
    );
}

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
    let forkserver = doors::with_descendants(worker)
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

#[test]
fn hosts_share_through_a_directory_with_no_keys() {
    let shared = Scratch::new();
    let url = format!("file://{}", shared.path("not/yet/there").display());
    let hosts = [0, 1].map(|door| doors::campaign(&[door]).flags(["--sync-url", &url]));
    let mut processes = hosts.each_ref().map(Campaign::spawn);
    for (process, host) in processes.iter_mut().zip(&hosts) {
        wait_for_keys(process, host, &[0, 1]);
    }
    run(rfuzz().args(["status", &url])).expect_success();
}

const GET_BATCH: &str = "GET /corpora/doors/v1/queue/";
const PUT_BATCH: &str = "PUT /corpora/doors/v1/queue/";
const LIST: &str = "list-type=2";

#[test]
fn a_batch_outlasts_a_spell_of_failed_downloads() {
    let faults = [
        (503, "<Error><Code>SlowDown</Code></Error>", 12),
        (404, "<html>Not found</html>", 3),
        (200, "<html>Please sign in</html>", 3),
    ];
    concurrently(faults, |(status, body, failures)| {
        let server = Server::start();
        server.put(&batch_key(5, &batch(&key(0))), &batch(&key(0)));
        let (host, proxy) = server.enlist_by_proxy(doors::campaign(&[]), "host");
        proxy.inject(move |line| line.starts_with(GET_BATCH).then_some((status, body)));
        let mut process = host.spawn();
        // The client repeats a 503 once by itself, so twelve are six attempts.
        process.wait_until("the failures", || proxy.count(GET_BATCH) >= failures);
        proxy.mend();
        wait_for_keys(&mut process, &host, &[0]);
        let text = process.text();
        assert!(
            !text.contains("skipped") && !text.contains("cannot fetch"),
            "{text}"
        );
    });
}

#[test]
fn a_listing_that_is_none_or_is_wrongly_empty_means_a_store_that_is_down() {
    let pages = [
        (
            "<html><body><p>Back soon</p></body></html>",
            "some other page",
        ),
        ("", "some other page"),
        ("<ListBucketResult></ListBucketResult>", "lacks an object"),
    ];
    concurrently(pages, |(page, reason)| {
        let server = Server::start();
        let (host, proxy) = server.enlist_by_proxy(doors::campaign(&[0]), "host");
        let mut process = host.spawn();
        process.wait_until("the seeds' upload", || {
            copies_of_key(&server, "queue", 0) > 0
        });
        proxy.inject(move |line| line.contains(LIST).then_some((200, page)));
        process.wait_for_text("The store is down");
        proxy.mend();
        process.wait_for_text("The store is back");
        let stopped = process.stop(Signal::SIGTERM).expect_success();
        assert!(
            !stopped.text().contains("no record of this host"),
            "{stopped}"
        );
        stopped.expect_text(reason);
        assert_eq!(copies_of_key(&server, "queue", 0), 1);
    });
}

/// Has the server keep only the start of each queue batch, and still answer that all is well.
fn fill_disk(server: &Server, proxy: &Proxy) {
    let root = server.root();
    proxy.after_each(move |line| {
        if line.starts_with(PUT_BATCH) {
            let path = root.join(&line.split(' ').nth(1).unwrap()[1..]);
            let file = fs::File::options().write(true).open(path).unwrap();
            file.set_len(8).unwrap();
        }
    });
}

#[test]
fn a_batch_that_a_full_disk_cuts_short_is_published_again() {
    let server = Server::start();
    let (host, proxy) = server.enlist_by_proxy(doors::campaign(&[0]), "host");
    fill_disk(&server, &proxy);
    let mut process = host.spawn();
    process.wait_for_text("cut short at 8 of");
    proxy.mend();
    process.stop(Signal::SIGTERM).expect_success();
    assert_eq!(copies_of_key(&server, "queue", 0), 1);
}

/// A month of batches, with the keys to the first two doors at its ends.
fn old_campaign(batches: u64) -> Server {
    let server = Server::start();
    let fillers = (2..batches).map(|number| format!("filler {number}").into_bytes());
    let inputs = [key(0)].into_iter().chain(fillers).chain([key(1)]);
    for (index, input) in (1..).zip(inputs) {
        let body = batch(&input);
        server.put(&batch_key(index * 30 * 86_400 / batches, &body), &body);
    }
    server
}

fn fillers(server: &Server) -> usize {
    let inputs = server.inputs("queue");
    inputs
        .iter()
        .filter(|input| input.starts_with(b"filler ") && input.len() <= 10)
        .count()
}

#[test]
fn old_batches_are_merged_so_that_a_new_host_makes_few_requests() {
    let server = old_campaign(200);
    let merger = server.enlist(doors::campaign(&[]), "first");
    let mut first = merger.spawn();
    first.wait_for_text("Merged 200 old batches in the store into 1.");
    first.stop(Signal::SIGTERM).expect_success();

    let (host, proxy) = server.enlist_by_proxy(doors::campaign(&[]), "second");
    wait_for_keys(&mut host.spawn(), &host, &[0, 1]);
    assert!(proxy.count(GET_BATCH) < 20, "{}", proxy.count(GET_BATCH));
    assert!(fillers(&server) >= 198);
}

#[test]
fn nothing_is_merged_without_the_right_to_delete_or_room_for_the_result() {
    let server = old_campaign(100);
    let (host, proxy) = server.enlist_by_proxy(doors::campaign(&[]), "host");
    proxy.inject(|line| {
        let refusal = (403, "<Error><Code>AccessDenied</Code></Error>");
        line.starts_with("DELETE /corpora/doors/v1/queue/")
            .then_some(refusal)
    });
    let mut process = host.spawn();
    process.wait_for_text("allow one host to delete under v1/queue/");
    process.stop(Signal::SIGTERM).expect_success();
    assert_eq!(proxy.count("-merged"), 1, "only the probe has such a name");

    proxy.mend();
    fill_disk(&server, &proxy);
    let mut process = host.clone().input("-").env("AFL_DEBUG", "1").spawn();
    process.wait_for_text("merging old batches broke off: a batch was cut short");
    process.stop(Signal::SIGTERM).expect_success();
    assert!(fillers(&server) >= 98);
}

#[test]
fn inputs_from_the_store_that_are_cut_are_counted() {
    let server = Server::start();
    let body = batch(&[b'x'; 2 << 20]);
    server.put(&batch_key(5, &body), &body);
    let host = server.enlist(doors::campaign(&[]), "host");
    host.spawn().wait_for_text("1 oversize cut to 1 MiB");
}
