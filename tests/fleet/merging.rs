//! Old batches are merged into a few large ones.

use super::*;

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
