//! `Peers` against real directories, with events and without them.

use std::fs::{self, File};
use std::io::Write;

use super::*;

struct Fixture {
    root: tempfile::TempDir,
    has_events: bool,
    peers: Peers,
}

fn each_way(test: impl Fn(Fixture)) {
    test(Fixture::new(true));
    test(Fixture::new(false));
}

fn start(root: &Path, has_events: bool) -> Peers {
    let notifier = if has_events {
        Notifier::new()
    } else {
        Notifier::without_events()
    };
    Peers::of(root, "us", &root.join("us"), notifier)
}

impl Fixture {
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
    each_way(|mut fixture| {
        fixture.put("one", "id:000005,op:havoc", "five");
        fixture.put("one", "id_000900,op_havoc", "portable");
        assert_eq!(fixture.imports_through("portable"), ["five", "portable"]);
        fixture.put("one", "id:000002,op:havoc", "late");
        fixture.put("newcomer", "id:000000,orig:a", "new");
        let mut found = fixture.imports_through("late");
        if found.len() == 1 {
            found.extend(fixture.imports_through("new"));
        }
        assert_eq!(found, ["late", "new"]);
    });
}

#[test]
fn no_content_is_given_twice_even_after_a_restart() {
    each_way(|mut fixture| {
        fixture.peers.note_own(b"ours");
        fixture.put("one", "id:000000", "ours");
        fixture.put("two", "id:000000", "shared");
        fixture.put("one", "id:000001", "shared");
        assert_eq!(fixture.imports_through("shared"), ["shared"]);
        fixture.peers = start(fixture.root.path(), fixture.has_events);
        fixture.put("two", "id:000001", "later");
        assert_eq!(fixture.imports_through("later"), ["later"]);
    });
}

#[test]
fn what_was_not_committed_is_given_again() {
    let mut fixture = Fixture::new(true);
    fixture.put("one", "id:000000", "interrupted");
    while fixture.peers.poll(1).is_empty() {}
    fixture.peers = start(fixture.root.path(), true);
    assert_eq!(fixture.imports_through("interrupted"), ["interrupted"]);
}

#[test]
fn copies_from_visible_queues_are_skipped_but_others_are_not() {
    each_way(|mut fixture| {
        fixture.put("one", "id:000000,sync:two,src:000004", "from a sibling");
        fixture.put("one", "id:000001,sync:us,src:000004", "from us");
        fixture.put("one", "id:000002,sync:foreign_0,src:000000", "from afar");
        assert_eq!(fixture.imports_through("from afar"), ["from afar"]);
    });
}

#[test]
fn copies_from_a_queue_that_was_deleted_are_not_skipped() {
    let mut fixture = Fixture::new(true);
    fs::remove_dir(fixture.path("two", "")).unwrap();
    // With many siblings, the event comes before the next visit.
    fixture.peers.take_events();
    fixture.put("one", "id:000000,sync:two,src:000004", "the last copy");
    assert_eq!(fixture.imports_through("the last copy"), ["the last copy"]);
}

#[test]
fn a_file_is_not_read_until_its_writer_closes_it() {
    for began_before_us in [false, true] {
        let mut fixture = Fixture::new(true);
        let mut file = File::create(fixture.path("one", "id:000000")).unwrap();
        file.write_all(b"half").unwrap();
        if began_before_us {
            fixture.peers = start(fixture.root.path(), true);
        }
        fixture.put("one", "id:000001", "next");
        assert_eq!(fixture.imports_through("next"), ["next"]);
        file.write_all(b" and half").unwrap();
        drop(file);
        assert_eq!(fixture.imports_through("half and half"), ["half and half"]);
    }
}

#[test]
fn a_sibling_that_starts_afresh_is_read_from_its_first_id() {
    each_way(|mut fixture| {
        fixture.put("one", "id:000000", "before");
        assert_eq!(fixture.imports_through("before"), ["before"]);
        let sibling = fixture.root.path().join("one");
        fs::rename(sibling.join(QUEUE), sibling.join("old")).unwrap();
        fixture.put("one", "id:000000", "after");
        assert_eq!(fixture.imports_through("after"), ["after"]);
    });
}

#[test]
fn odd_files_are_passed_over() {
    each_way(|mut fixture| {
        let mode = nix::sys::stat::Mode::S_IRWXU;
        nix::unistd::mkfifo(&fixture.path("one", "id:000000"), mode).unwrap();
        fs::create_dir(fixture.path("one", "id:000001")).unwrap();
        fixture.put("one", "id:000002", "");
        fixture.put("one", "id:000003", &"x".repeat((1 << 20) + 1));
        fixture.put("one", ".hidden", "hidden");
        fixture.put("one", "id:4294967295", "sound");
        assert_eq!(fixture.imports_through("sound"), ["sound"]);
    });
}

#[test]
fn a_flood_that_overflows_the_event_queue_loses_nothing() {
    let mut fixture = Fixture::new(true);
    // Three events each, and Linux queues 16,384 by default.
    for id in 0..6000 {
        fixture.put("one", &format!("id:{id:06}"), &id.to_string());
    }
    assert_eq!(fixture.imports_through("5999").len(), 6000);
}

#[test]
fn an_rfuzz_siblings_shared_seeds_and_trimmed_entries_are_not_read() {
    each_way(|mut fixture| {
        let seeds = r#"{"version":1,"path":"in","copied":{"count":1,"digest":"00"}}"#;
        for instance in ["us", "one"] {
            fs::write(
                fixture
                    .root
                    .path()
                    .join(instance)
                    .join(store::layout::SEEDS),
                seeds,
            )
            .unwrap();
        }
        fixture.put("one", "id:000000,orig:a", "shared seed");
        fixture.put("one", "id:000001", "untrimmed");
        fixture.peers = start(fixture.root.path(), fixture.has_events);
        assert_eq!(fixture.imports_through("untrimmed"), ["untrimmed"]);

        let (staging, entry) = (fixture.root.path(), fixture.path("one", "id:000001"));
        atomic::replace_through(staging, &entry, b"trimmed").unwrap();
        atomic::create(&fixture.path("one", "id:000002"), b"next").unwrap();
        assert_eq!(fixture.imports_through("next"), ["next"]);
    });
}

#[test]
fn listing_again_finds_a_file_that_left_the_time_of_its_folder_unchanged() {
    let mut fixture = Fixture::new(false);
    let folder = File::open(fixture.path("one", "")).unwrap();
    let time = folder.metadata().unwrap().modified().unwrap();
    fixture.put("one", "id:000000,op:havoc", "unannounced");
    let file = File::open(fixture.path("one", "id:000000,op:havoc")).unwrap();
    file.set_modified(std::time::UNIX_EPOCH).unwrap();
    folder.set_modified(time).unwrap();
    fixture.peers.list_again();
    assert!(!fixture.peers.is_idle());
    assert_eq!(fixture.imports_through("unannounced"), ["unannounced"]);
}
