//! Hosts share their finds and their figures.

use super::*;

/// As `rfuzz status` reads them from the bucket.
fn total_runs(server: &Server) -> u64 {
    let status = server.tool(&["status", URL, "--json"]).expect_success();
    let status: Value = serde_json::from_str(&status.stdout).unwrap();
    status["execs_done"].as_u64().unwrap()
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
    assert_eq!(total_runs(&server), hosts.iter().map(runs).sum::<u64>());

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
    assert_eq!(total_runs(&server), total);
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
