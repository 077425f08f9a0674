//! `Peers` against real directories, with events and without them.

use std::fs::{self, File};
use std::io::Write;

use super::*;

struct Bench {
    root: tempfile::TempDir,
    has_events: bool,
    peers: Peers,
}

fn each_way(test: impl Fn(Bench)) {
    test(Bench::new(true));
    test(Bench::new(false));
}

fn start(root: &Path, has_events: bool) -> Peers {
    let notifier = if has_events {
        Notifier::new()
    } else {
        Notifier::deaf()
    };
    Peers::of(root, "us", &root.join("us"), notifier)
}

impl Bench {
    fn new(has_events: bool) -> Self {
        let root = tempfile::tempdir_in("/dev/shm").unwrap();
        for folder in ["us/queue", "us/.synced", "one/queue", "two/queue"] {
            fs::create_dir_all(root.path().join(folder)).unwrap();
        }
        let mut peers = start(root.path(), has_events);
        assert_eq!(peers.poll(1), []);
        Self {
            root,
            has_events,
            peers,
        }
    }

    fn path(&self, peer: &str, name: &str) -> PathBuf {
        self.root.path().join(peer).join(QUEUE).join(name)
    }

    fn put(&self, peer: &str, name: &str, content: &str) {
        let path = self.path(peer, name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    /// Everything, sorted, that arrives until `last` has and nothing is left.
    fn imports_through(&mut self, last: &str) -> Vec<String> {
        let deadline = Instant::now() + Duration::from_secs(120);
        let mut found = Vec::new();
        while !(found.iter().any(|content| content == last) && self.peers.is_idle()) {
            assert!(Instant::now() < deadline, "{last} is not in {found:?}");
            let imports = self.peers.poll(1000).into_iter();
            found.extend(imports.map(|import| String::from_utf8(import.data).unwrap()));
            self.peers.commit().unwrap();
            std::thread::sleep(Duration::from_millis(2));
        }
        found.sort();
        found
    }
}

#[test]
fn gaps_and_late_ids_hold_nothing_up() {
    each_way(|mut bench| {
        bench.put("one", "id:000005,op:havoc", "five");
        bench.put("one", "id_000900,op_havoc", "portable");
        assert_eq!(bench.imports_through("portable"), ["five", "portable"]);
        bench.put("one", "id:000002,op:havoc", "late");
        bench.put("newcomer", "id:000000,orig:a", "new");
        let mut found = bench.imports_through("late");
        if found.len() == 1 {
            found.extend(bench.imports_through("new"));
        }
        assert_eq!(found, ["late", "new"]);
    });
}

#[test]
fn no_content_is_given_twice_even_after_a_restart() {
    each_way(|mut bench| {
        bench.peers.note_own(b"ours");
        bench.put("one", "id:000000", "ours");
        bench.put("two", "id:000000", "shared");
        bench.put("one", "id:000001", "shared");
        assert_eq!(bench.imports_through("shared"), ["shared"]);
        bench.peers = start(bench.root.path(), bench.has_events);
        bench.put("two", "id:000001", "later");
        assert_eq!(bench.imports_through("later"), ["later"]);
    });
}

#[test]
fn what_was_not_committed_is_given_again() {
    let mut bench = Bench::new(true);
    bench.put("one", "id:000000", "interrupted");
    while bench.peers.poll(1).is_empty() {}
    bench.peers = start(bench.root.path(), true);
    assert_eq!(bench.imports_through("interrupted"), ["interrupted"]);
}

#[test]
fn copies_from_visible_queues_are_skipped_but_others_are_not() {
    each_way(|mut bench| {
        bench.put("one", "id:000000,sync:two,src:000004", "from a sibling");
        bench.put("one", "id:000001,sync:us,src:000004", "from us");
        bench.put("one", "id:000002,sync:foreign_0,src:000000", "from afar");
        assert_eq!(bench.imports_through("from afar"), ["from afar"]);
    });
}

#[test]
fn copies_from_a_queue_that_was_deleted_are_not_skipped() {
    let mut bench = Bench::new(true);
    fs::remove_dir(bench.path("two", "")).unwrap();
    // With many siblings, the event comes before the next visit.
    bench.peers.take_events();
    bench.put("one", "id:000000,sync:two,src:000004", "the last copy");
    assert_eq!(bench.imports_through("the last copy"), ["the last copy"]);
}

#[test]
fn a_file_is_not_read_until_its_writer_closes_it() {
    for began_before_us in [false, true] {
        let mut bench = Bench::new(true);
        let mut file = File::create(bench.path("one", "id:000000")).unwrap();
        file.write_all(b"half").unwrap();
        if began_before_us {
            bench.peers = start(bench.root.path(), true);
        }
        bench.put("one", "id:000001", "next");
        assert_eq!(bench.imports_through("next"), ["next"]);
        file.write_all(b" and half").unwrap();
        drop(file);
        assert_eq!(bench.imports_through("half and half"), ["half and half"]);
    }
}

#[test]
fn a_sibling_that_starts_afresh_is_read_from_its_first_id() {
    each_way(|mut bench| {
        bench.put("one", "id:000000", "before");
        assert_eq!(bench.imports_through("before"), ["before"]);
        let sibling = bench.root.path().join("one");
        fs::rename(sibling.join(QUEUE), sibling.join("old")).unwrap();
        bench.put("one", "id:000000", "after");
        assert_eq!(bench.imports_through("after"), ["after"]);
    });
}

#[test]
fn odd_files_are_passed_over() {
    each_way(|mut bench| {
        let mode = nix::sys::stat::Mode::S_IRWXU;
        nix::unistd::mkfifo(&bench.path("one", "id:000000"), mode).unwrap();
        fs::create_dir(bench.path("one", "id:000001")).unwrap();
        bench.put("one", "id:000002", "");
        bench.put("one", "id:000003", &"x".repeat((1 << 20) + 1));
        bench.put("one", ".hidden", "hidden");
        bench.put("one", "id:4294967295", "sound");
        assert_eq!(bench.imports_through("sound"), ["sound"]);
    });
}

#[test]
fn a_flood_that_overflows_the_event_queue_loses_nothing() {
    let mut bench = Bench::new(true);
    // Three events each, and Linux queues 16,384 by default.
    for id in 0..6000 {
        bench.put("one", &format!("id:{id:06}"), &id.to_string());
    }
    assert_eq!(bench.imports_through("5999").len(), 6000);
}

#[test]
fn an_rfuzz_siblings_shared_seeds_and_trimmed_entries_are_not_read() {
    each_way(|mut bench| {
        let seeds = r#"{"version":1,"path":"in","copied":{"count":1,"digest":"00"}}"#;
        for instance in ["us", "one"] {
            fs::write(
                bench.root.path().join(instance).join(store::layout::SEEDS),
                seeds,
            )
            .unwrap();
        }
        bench.put("one", "id:000000,orig:a", "shared seed");
        bench.put("one", "id:000001", "untrimmed");
        bench.peers = start(bench.root.path(), bench.has_events);
        assert_eq!(bench.imports_through("untrimmed"), ["untrimmed"]);

        let (staging, entry) = (bench.root.path(), bench.path("one", "id:000001"));
        atomic::replace_through(staging, &entry, b"trimmed").unwrap();
        atomic::create(&bench.path("one", "id:000002"), b"next").unwrap();
        assert_eq!(bench.imports_through("next"), ["next"]);
    });
}

#[test]
fn listing_again_finds_a_file_that_left_the_time_of_its_folder_unchanged() {
    let mut bench = Bench::new(false);
    let folder = File::open(bench.path("one", "")).unwrap();
    let time = folder.metadata().unwrap().modified().unwrap();
    bench.put("one", "id:000000,op:havoc", "unannounced");
    let file = File::open(bench.path("one", "id:000000,op:havoc")).unwrap();
    file.set_modified(std::time::UNIX_EPOCH).unwrap();
    folder.set_modified(time).unwrap();
    bench.peers.list_again();
    assert!(!bench.peers.is_idle());
    assert_eq!(bench.imports_through("unannounced"), ["unannounced"]);
}
