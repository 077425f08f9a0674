//! Sends a campaign's figures to a StatsD server, under AFL++'s metric names.

use std::fmt::{Display, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::status::Snapshot;

const INTERVAL: Duration = Duration::from_secs(1);
const VERSION: &str = concat!("rfuzz-", env!("CARGO_PKG_VERSION"));

/// How a server wants its tags.
#[derive(Clone, Copy, Debug)]
pub enum Flavor {
    Dogstatsd,
    Influxdb,
    Librato,
    Signalfx,
}

pub struct Statsd {
    socket: UdpSocket,
    server: SocketAddr,
    flavor: Option<Flavor>,
    last_sent: Option<Instant>,
}

impl Statsd {
    pub fn open(host: &str, port: u16, flavor: Option<Flavor>) -> Result<Self> {
        let unknown = || format!("cannot find the StatsD server {host}");
        let addresses = (host, port).to_socket_addrs().with_context(unknown)?;
        // IPv4 first, as a server set up for afl-fuzz may listen on nothing else.
        let server = addresses
            .min_by_key(SocketAddr::is_ipv6)
            .with_context(unknown)?;
        let socket = match server {
            SocketAddr::V4(_) => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)),
            SocketAddr::V6(_) => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)),
        };
        let socket = socket.context("cannot open a socket for StatsD")?;
        socket.set_nonblocking(true)?;
        Ok(Self {
            socket,
            server,
            flavor,
            last_sent: None,
        })
    }

    /// Sends if a second has passed since the last time.
    pub fn observe(&mut self, snapshots: &[Snapshot]) {
        if self.last_sent.is_none_or(|sent| sent.elapsed() >= INTERVAL) {
            self.send(snapshots);
        }
    }

    /// One datagram for each instance. Metrics are not worth an error, so a failure is dropped.
    pub fn send(&mut self, snapshots: &[Snapshot]) {
        self.last_sent = Some(Instant::now());
        for snapshot in snapshots {
            let _ = self
                .socket
                .send_to(datagram(snapshot, self.flavor).as_bytes(), self.server);
        }
    }
}

fn datagram(snapshot: &Snapshot, flavor: Option<Flavor>) -> String {
    // Instance names have no character that any flavour would need escaped.
    let name = &snapshot.instance;
    let tags = format!("banner={name},afl_version={VERSION}");
    let (infix, suffix) = match flavor {
        None => Default::default(),
        Some(Flavor::Dogstatsd) => (String::new(), format!("|#{}", tags.replace('=', ":"))),
        Some(Flavor::Influxdb) => (format!(",{tags}"), String::new()),
        Some(Flavor::Librato) => (format!("#{tags}"), String::new()),
        Some(Flavor::Signalfx) => (format!("[{tags}]"), String::new()),
    };
    let mut text = String::new();
    let mut add = |metric: &str, value: &dyn Display| {
        let _ = writeln!(text, "fuzzing.{metric}{infix}:{value}|g{suffix}");
    };
    for (metric, count) in counts(snapshot) {
        add(metric, &count);
    }
    add("execs_per_sec", &format!("{:.2}", snapshot.runs.per_second));
    text
}

fn counts(snapshot: &Snapshot) -> [(&'static str, u64); 19] {
    let Snapshot {
        runs,
        progress,
        queue,
        coverage,
        findings,
        ..
    } = snapshot;
    [
        ("cycle_done", progress.cycles),
        ("cycles_wo_finds", progress.cycles_without_finds),
        ("execs_done", runs.total),
        ("corpus_count", queue.count.into()),
        ("corpus_favored", queue.favored.into()),
        ("corpus_found", queue.found.into()),
        ("corpus_imported", queue.imported.into()),
        ("max_depth", queue.max_depth.into()),
        ("cur_item", progress.current_entry.into()),
        ("pending_favs", queue.pending_favored.into()),
        ("pending_total", queue.pending.into()),
        ("corpus_variable", queue.variable.into()),
        ("saved_crashes", findings.saved_crashes.into()),
        ("saved_hangs", findings.saved_hangs.into()),
        ("total_crashes", findings.total_crashes),
        ("slowest_exec_ms", runs.slowest_ms),
        ("edges_found", coverage.edges_found.into()),
        ("var_byte_count", coverage.unstable_edges.into()),
        // rfuzz's havoc has no levels, but AFL++'s dashboards expect the metric.
        ("havoc_expansion", 0),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_slower_than_a_run_a_second_still_has_a_speed() {
        let mut snapshot = Snapshot::default();
        snapshot.runs.per_second = 0.25;
        assert!(datagram(&snapshot, None).contains("fuzzing.execs_per_sec:0.25|g\n"));
    }

    #[test]
    fn each_flavour_puts_its_tags_in_its_own_place() {
        let mut snapshot = Snapshot {
            instance: "main".into(),
            ..Snapshot::default()
        };
        snapshot.progress.cycles = 7;
        for (flavor, expected) in [
            (None, "fuzzing.cycle_done:7|g"),
            (
                Some(Flavor::Dogstatsd),
                "fuzzing.cycle_done:7|g|#banner:main,afl_version:V",
            ),
            (
                Some(Flavor::Influxdb),
                "fuzzing.cycle_done,banner=main,afl_version=V:7|g",
            ),
            (
                Some(Flavor::Librato),
                "fuzzing.cycle_done#banner=main,afl_version=V:7|g",
            ),
            (
                Some(Flavor::Signalfx),
                "fuzzing.cycle_done[banner=main,afl_version=V]:7|g",
            ),
        ] {
            let text = datagram(&snapshot, flavor).replace(VERSION, "V");
            assert_eq!(text.lines().next(), Some(expected));
        }
    }
}
