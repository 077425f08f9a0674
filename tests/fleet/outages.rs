//! A store that is down, frozen or full holds nothing up and loses nothing.

use super::*;

fn uploads(host: &Campaign) -> u64 {
    let status = host.instance().try_status().unwrap_or_default();
    status["remote"]["uploaded"].as_u64().unwrap_or(0)
}

fn expect_fuzzing_goes_on(process: &mut Process, host: &Campaign) {
    let before = runs(host);
    process.wait_until("more runs", || runs(host) > before + 20);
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
