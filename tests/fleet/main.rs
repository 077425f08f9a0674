//! One campaign on several hosts, through a real S3 server and through a shared directory.

mod bad_objects;
#[path = "../common/mod.rs"]
mod common;
mod credentials;
#[path = "../doors/mod.rs"]
mod doors;
mod merging;
mod outages;
mod s3;
mod sharing;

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

fn copies_of_key(server: &Server, kind: &str, door: u8) -> usize {
    let inputs = server.inputs(kind);
    inputs.iter().filter(|input| **input == key(door)).count()
}

const GET_BATCH: &str = "GET /corpora/doors/v1/queue/";
const PUT_BATCH: &str = "PUT /corpora/doors/v1/queue/";
const LIST: &str = "list-type=2";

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
