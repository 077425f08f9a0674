//! Exchanges driven step by step through a shared directory, where requests can be counted.

use std::fs;

use tempfile::TempDir;

use super::super::address::BucketAddress;
use super::*;

struct Fleet(TempDir);

struct Host {
    exchange: Exchange,
    instance: PathBuf,
}

impl Fleet {
    fn new() -> Self {
        let fleet = Self(tempfile::tempdir().unwrap());
        fs::create_dir(fleet.store()).unwrap();
        fleet
    }

    fn store(&self) -> PathBuf {
        self.0.path().join("store")
    }

    fn bucket(&self) -> Bucket {
        Bucket::open(&BucketAddress::Directory(self.store())).unwrap()
    }

    /// Starts a host, or resumes it if it has run before.
    fn host(&self, name: &str) -> Host {
        self.host_with_clock_error(name, 0)
    }

    fn host_with_clock_error(&self, name: &str, error_s: i64) -> Host {
        let root = self.0.path().join(name);
        let instance = root.join("default");
        for folder in ["queue", "crashes"] {
            fs::create_dir_all(instance.join(folder)).unwrap();
        }
        let journal = Journal::open(&instance, "url");
        let mut exchange = Exchange::new(self.bucket(), name.to_owned(), &root, journal);
        exchange.clock.correction_s = error_s;
        exchange.report(&Snapshot::default()).unwrap();
        Host { exchange, instance }
    }

    /// Stores `body` as a batch that was published `age_s` ago.
    fn plant(&self, age_s: u64, body: Vec<u8>) -> PathBuf {
        let name = ObjectName::of(
            ObjectKind::Queue,
            StoreClock::default().now() - age_s,
            "other",
            &body,
        );
        let file = self.store().join(name.key());
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(&file, body).unwrap();
        file
    }
}

impl Host {
    fn save(&self, name: &str, data: &str) {
        fs::write(self.instance.join("queue").join(name), data).unwrap();
    }

    /// Returns the number of inputs uploaded.
    fn publish(&mut self) -> u64 {
        let before = self.exchange.status.uploaded;
        self.exchange.scan(ObjectKind::Queue, true);
        for lane in [Lane::Finds, Lane::Seeds] {
            while self.exchange.has_to_publish(lane) {
                self.exchange.publish(lane).unwrap();
            }
        }
        self.exchange.status.uploaded - before
    }

    fn download(&mut self) -> Vec<Download> {
        let mut downloads = Vec::new();
        self.exchange.poll().unwrap();
        while self.exchange.wants_batches() {
            self.exchange
                .fetch(&mut |download| downloads.push(download))
                .unwrap();
        }
        downloads
    }

    /// Downloads what is new, and takes it to have run.
    fn import(&mut self) -> Vec<String> {
        let mut inputs = Vec::new();
        for download in self.download() {
            self.exchange.record(&download.keys);
            inputs.extend(
                download
                    .inputs
                    .into_iter()
                    .map(|data| String::from_utf8(data).unwrap()),
            );
        }
        inputs.sort();
        inputs
    }

    fn requests_for(&mut self, work: impl FnOnce(&mut Self)) -> u64 {
        let before = self.exchange.requests();
        work(self);
        self.exchange.requests() - before
    }
}

fn batch(input: &str) -> Vec<u8> {
    format::pack([input.as_bytes()])
}

#[test]
fn a_poll_costs_what_is_new_however_many_batches_and_hosts_there_are() {
    let fleet = Fleet::new();
    for old in 0..300 {
        fleet.plant(100 + old * 50, batch(&format!("old {old}")));
    }
    let mut reader = fleet.host("reader");
    assert_eq!(reader.import().len(), 300);

    for number in 0..100 {
        let mut host = fleet.host(&format!("host-{number}"));
        host.save("id:000000,op:havoc", &format!("first of {number}"));
        host.save("id:000001,op:havoc", &format!("second of {number}"));
        assert_eq!(host.requests_for(|host| assert_eq!(host.publish(), 2)), 2);
    }
    // One listing, or two when a new shard has just begun.
    let busy = reader.requests_for(|reader| assert_eq!(reader.import().len(), 200));
    assert!((101..=102).contains(&busy), "{busy}");
    let quiet = reader.requests_for(|reader| assert!(reader.import().is_empty()));
    assert!(quiet <= 2, "{quiet}");
}

#[test]
fn an_upload_that_lands_after_later_ones_is_still_seen() {
    let fleet = Fleet::new();
    let mut reader = fleet.host("reader");
    fleet.plant(0, batch("quick"));
    assert_eq!(reader.import(), ["quick"]);
    fleet.plant(UPLOAD_LIMIT_S, batch("slow"));
    assert_eq!(reader.import(), ["slow"]);
    fleet.plant(60, batch("hidden by a cache"));
    assert_eq!(reader.import(), ["hidden by a cache"]);
}

#[test]
fn hosts_whose_clocks_are_hours_apart_see_each_other() {
    let fleet = Fleet::new();
    let mut early = fleet.host_with_clock_error("early", 7200);
    let mut late = fleet.host_with_clock_error("late", -7200);
    assert!(early.import().is_empty() && late.import().is_empty());
    early.save("id:000000,op:havoc", "from early");
    late.save("id:000000,op:havoc", "from late");
    assert_eq!(early.publish() + late.publish(), 2);
    assert_eq!(early.import(), ["from late"]);
    assert_eq!(late.import(), ["from early"]);
}

#[test]
fn nothing_is_sent_back_or_sent_twice_even_when_trimmed_or_resumed() {
    let fleet = Fleet::new();
    fleet.plant(0, batch("common seed"));
    let mut host = fleet.host("host");
    host.save("id:000000,orig:seed", "common seed");
    host.save("id:000001,op:havoc", "own find");
    assert_eq!(host.import(), ["common seed"]);
    assert_eq!(host.publish(), 1);

    host.save("id:000001,op:havoc", "trimmed");
    host.save("id:000002,sync:@bucket,src:000000", "a trimmed import");
    host.save("id:000003,sync:default,src:000000", "a sibling's");
    let mut host = fleet.host("host");
    assert_eq!(host.publish(), 0);
    assert!(host.import().is_empty());

    host.save("id:000004,sync:addseeds,src:000000", "added by hand");
    assert_eq!(host.publish(), 1);
}

#[test]
fn the_same_seeds_from_many_hosts_are_downloaded_once() {
    let fleet = Fleet::new();
    for (name, seeds) in [("a", ["x", "y"]), ("b", ["y", "x"]), ("c", ["x", "y"])] {
        let mut host = fleet.host(name);
        host.save("id:000000,orig:0", seeds[0]);
        host.save("id:000001,orig:1", seeds[1]);
        assert_eq!(host.publish(), 2);
    }
    let mut reader = fleet.host("reader");
    assert_eq!(
        reader.requests_for(|reader| assert_eq!(reader.import(), ["x", "y"])),
        2
    );
}

#[test]
fn a_download_that_never_ran_is_fetched_again_after_a_resume() {
    let fleet = Fleet::new();
    fleet.plant(0, batch("input"));
    assert_eq!(fleet.host("host").download().len(), 1);
    assert_eq!(fleet.host("host").import(), ["input"]);
}

#[test]
fn an_emptied_store_gets_everything_again() {
    let fleet = Fleet::new();
    let mut host = fleet.host("host");
    host.save("id:000000,op:havoc", "own");
    assert_eq!(host.publish(), 1);
    host.save("id:000001,sync:@bucket,src:000000", "imported");
    fs::remove_dir_all(fleet.store().join("v1")).unwrap();

    host.exchange.report(&Snapshot::default()).unwrap();
    host.publish();
    assert_eq!(fleet.host("reader").import(), ["imported", "own"]);
}

#[test]
fn a_host_keeps_one_status_record() {
    let fleet = Fleet::new();
    let (mut host, _other) = (fleet.host("host"), fleet.host("other"));
    for runs in 0..3 {
        let mut snapshot = Snapshot::default();
        snapshot.runs.total = runs;
        host.exchange.report(&snapshot).unwrap();
    }
    assert_eq!(
        fs::read_dir(fleet.store().join("v1/hosts"))
            .unwrap()
            .count(),
        2
    );
    assert_eq!(host.exchange.status().hosts, 2);
}

#[test]
fn bad_objects_in_a_directory_hide_no_good_one() {
    let fleet = Fleet::new();
    let damaged = fleet.plant(0, batch("damaged"));
    fs::write(&damaged, batch("DAMAGED")).unwrap();
    fleet.plant(0, b"no batch".to_vec());
    let huge = fs::File::create(fleet.plant(0, batch("huge"))).unwrap();
    huge.set_len(1 << 40).unwrap();
    let folder = damaged.parent().unwrap();
    for name in [b"new\nline".as_slice(), b"\xff", b"\x1b[2J"] {
        let name: &std::ffi::OsStr = std::os::unix::ffi::OsStrExt::from_bytes(name);
        fs::write(folder.join(name), "").unwrap();
    }
    std::os::unix::fs::symlink(folder, folder.join("loop")).unwrap();
    fleet.plant(0, batch("good"));
    assert_eq!(fleet.host("reader").import(), ["good"]);
}

const MONTH_S: u64 = 30 * 86_400;

impl Fleet {
    /// Spreads a batch for each of `inputs` over the last month, and returns them sorted.
    fn plant_month(&self, mut inputs: Vec<String>) -> Vec<String> {
        let step_s = (MONTH_S - 3600) / inputs.len() as u64;
        for (index, input) in (0..).zip(&inputs) {
            self.plant(MONTH_S - index * step_s, batch(input));
        }
        inputs.sort();
        inputs.dedup();
        inputs
    }

    fn batches(&self) -> usize {
        self.bucket().list("v1/queue", None).unwrap().len()
    }
}

impl Host {
    fn merge_step(&mut self) -> bool {
        self.exchange.merge().is_ok() && self.exchange.is_merging()
    }

    fn merge(&mut self) {
        while self.merge_step() {}
    }
}

fn numbered(count: usize) -> Vec<String> {
    (0..count).map(|number| format!("input {number}")).collect()
}

#[test]
fn after_a_merge_a_new_host_makes_requests_for_the_size_of_the_corpus_and_not_its_age() {
    let large = (0..300).map(|number| format!("{number:>10000}")).collect();
    let repeated = numbered(10).into_iter().cycle().take(500).collect();
    for (inputs, merged) in [(numbered(5000), 2), (large, 3), (repeated, 1)] {
        let fleet = Fleet::new();
        let inputs = fleet.plant_month(inputs);
        let mut merger = fleet.host("merger");
        merger.import();
        merger.merge();
        assert_eq!(fleet.batches(), merged);
        assert!(
            fs::read_dir(fleet.store().join("v1/queue"))
                .unwrap()
                .count()
                <= 2
        );
        assert!(merger.download().is_empty());

        let mut newcomer = fleet.host("newcomer");
        let requests = newcomer.requests_for(|host| assert_eq!(host.import(), inputs));
        assert_eq!(requests, 1 + merged as u64);
    }
}

#[test]
fn a_merge_leaves_recent_full_and_damaged_batches_and_a_handful_alone() {
    let fleet = Fleet::new();
    fleet.plant_month(numbered(20));
    fleet.host("merger").merge();
    assert_eq!(fleet.batches(), 20);

    fleet.plant_month(numbered(100));
    let kept = [
        (60, "recent".into()),
        (9000, "x".repeat(1 << 19)),
        (9000, "damaged".into()),
    ];
    let kept = kept.map(|(age_s, input): (_, String)| fleet.plant(age_s, batch(&input)));
    fs::write(&kept[2], batch("DAMAGED")).unwrap();
    fleet.host("merger").merge();
    assert!(kept.iter().all(|file| file.exists()));
    assert_eq!(fleet.batches(), 4);
}

#[test]
fn no_input_is_lost_wherever_a_merge_is_interrupted_or_joined_by_another() {
    for head_start in 0..10 {
        let fleet = Fleet::new();
        let inputs = fleet.plant_month(numbered(100));
        let (mut first, mut second) = (fleet.host("first"), fleet.host("second"));
        (0..head_start).for_each(|_| _ = first.merge_step());
        assert_eq!(fleet.host("early").import(), inputs);
        while second.merge_step() | first.merge_step() {}
        assert_eq!(fleet.host("late").import(), inputs);
        assert!(fleet.batches() <= 3, "{}", fleet.batches());
    }
}

#[test]
fn a_host_that_is_catching_up_during_a_merge_lists_again_and_gets_everything() {
    let fleet = Fleet::new();
    let inputs = fleet.plant_month(numbered(500));
    let mut reader = fleet.host("reader");
    reader.exchange.poll().unwrap();
    fleet.host("merger").merge();
    let requests = reader.requests_for(|reader| {
        assert_eq!([reader.import(), reader.import()].concat(), inputs);
    });
    assert!(
        reader.exchange.has_caught_up() && requests < 50,
        "{requests}"
    );
}
