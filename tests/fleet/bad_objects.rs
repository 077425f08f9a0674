//! Objects that are damaged, oversize or oddly named.

use super::*;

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
fn inputs_from_the_store_that_are_cut_are_counted() {
    let server = Server::start();
    let body = batch(&[b'x'; 2 << 20]);
    server.put(&batch_key(5, &body), &body);
    let host = server.enlist(doors::campaign(&[]), "host");
    host.spawn().wait_for_text("1 oversize cut to 1 MiB");
}
